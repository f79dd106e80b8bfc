"""The two-stage program for siting and sizing. Start reading at `sizing_program.py`.

The first stage chooses how many kW of each kind of device go at each site. The second stage
operates those devices in each scenario.
"""
