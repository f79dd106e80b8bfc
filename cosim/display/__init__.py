"""What a person sees: the closing table, the figures and the report. All from stored results."""
