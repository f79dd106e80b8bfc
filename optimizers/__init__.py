"""The mathematics of coordination: arrays in, arrays out, and never the engine."""
