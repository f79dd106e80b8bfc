"""A small language for cone programs: variables, constraints and costs as arrays."""
