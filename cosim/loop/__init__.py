"""The closed loop that every study runs on."""
