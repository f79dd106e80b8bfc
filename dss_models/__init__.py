"""OpenDSS and nothing else: open a feeder, step it, read it, linearise it, export it."""
