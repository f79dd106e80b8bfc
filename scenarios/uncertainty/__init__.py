"""Sampled scenarios, their reduction to a few, and forecasts with errors."""
