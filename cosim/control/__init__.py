"""The controllers, which choose the devices' setpoints at each step of the closed loop."""
