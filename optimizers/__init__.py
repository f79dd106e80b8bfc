"""The optimisation behind coordinated dispatch, and behind siting and sizing.

This package takes arrays and returns arrays. It reaches OpenDSS only through a function that its
caller passes in. Start reading at `dispatch/scheduling.py`.
"""
