"""Compare two studies of one feeder, matching their readings by node, element and time."""
