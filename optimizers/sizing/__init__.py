"""The two-stage program: sizes first, and then each scenario's operation."""
