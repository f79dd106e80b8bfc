"""Keep Python's garbage collector from searching objects that are known to be in use.

The libraries make several hundred thousand lasting objects as they are imported. The collector
searches them all many times during the imports, now and then afterwards, and again at exit.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@contextmanager
def collection_paused() -> Iterator[None]:
    """Run a block without automatic collection."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def exempt_imports() -> None:
    """Exempt all that exists from collection. Only the first call does anything.

    Only a process of our own may call this, since any garbage among those objects is kept for good.
    """
    gc.freeze()
