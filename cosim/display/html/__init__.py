"""The report page and its interactive map."""
