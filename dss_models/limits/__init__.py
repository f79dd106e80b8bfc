"""The limits that a feeder must keep, in the form that the loop and the optimisers work with.

The kinds of limit themselves are in `cosim.limits`, because they have settings in the study file.
"""
