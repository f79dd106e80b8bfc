"""Build a study's summary and tables from its runs, and keep them in a results folder."""
