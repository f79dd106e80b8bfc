"""Results in sentences and rows, for the terminal, the report and notebooks."""
