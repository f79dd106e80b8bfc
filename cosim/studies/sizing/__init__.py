"""Siting and sizing: choose where devices go, check the plan in OpenDSS, and sweep a grid."""
