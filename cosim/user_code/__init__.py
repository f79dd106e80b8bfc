"""Users' own controllers: loading them, sending them to workers, and telling when they change.

Only the `controllers=` argument and the `--controller` option lead here. A study file or a results
folder can name a case, but never causes code to be loaded.
"""
