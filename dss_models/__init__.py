"""Work with OpenDSS: open a feeder, solve it step by step, linearise it and export it."""
