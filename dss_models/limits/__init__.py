"""The limits that a feeder must keep."""
