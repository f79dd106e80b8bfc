"""Hosting capacity over many scenarios."""
