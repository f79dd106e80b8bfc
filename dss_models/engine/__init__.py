"""Run OpenDSS. No module outside this package imports it."""
