"""Readers for users' input files, which accept the many formats in which people save them."""
