"""Show the packages' log on standard error, in the main process and in its workers.

The packages log with the standard `logging` module and configure nothing, so a program that calls
them decides what is shown. Only `--verbose` and the workers use this module.
"""

import logging
import sys

from cosim.code_version import PACKAGES

_FORMAT = "%(asctime)s [%(process)d] %(name)s: %(message)s"


class _StandardError(logging.Handler):
    """Write to whatever `sys.stderr` is at the time, since progress bars replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


_HANDLER = _StandardError()
_HANDLER.setFormatter(logging.Formatter(_FORMAT, "%H:%M:%S"))


def log_to_standard_error(level: int) -> None:
    """Show the records of our own packages from this level up. Other libraries are left alone."""
    for package in PACKAGES:
        logger = logging.getLogger(package)
        logger.setLevel(level)
        logger.addHandler(_HANDLER)


def log_level() -> int:
    """Return the lowest level that any of our packages logs in this process."""
    return min(logging.getLogger(package).getEffectiveLevel() for package in PACKAGES)
