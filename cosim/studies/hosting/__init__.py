"""Hosting capacity in one scenario."""
