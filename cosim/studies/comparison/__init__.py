"""Two studies of a feeder, aligned by node, element and time, and how they differ."""
