"""The models of the feeder on which a dispatch is solved."""
