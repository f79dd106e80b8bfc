"""Profiles of solar output, temperature, price and demand for the steps of a study."""
