"""Turn a study's settings into an open feeder, its inputs, its fleet and its limits."""
