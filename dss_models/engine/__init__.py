"""Run OpenDSS. No module outside this package imports the OpenDSS library."""

from dss_models.engine.environment import pin_environment_table

pin_environment_table()
