"""The world outside the wires: time, weather, prices, load, and the devices and where they are."""
