"""The studies that are built on the closed loop, with a package for each kind."""
