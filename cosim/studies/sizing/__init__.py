"""Siting and sizing: the two-stage program, its proof in OpenDSS, and sweeps of it."""
