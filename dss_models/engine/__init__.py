"""Run OpenDSS. No module outside this package imports the OpenDSS library."""
