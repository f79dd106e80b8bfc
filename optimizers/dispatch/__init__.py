"""Find the devices' schedule for one horizon. Start reading at `scheduling.py`."""
