"""Describe a feeder and its power flow as plain arrays, and linearise that power flow."""
