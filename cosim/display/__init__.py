"""Show stored results to a person, as a table in the terminal, as figures and as a report."""
