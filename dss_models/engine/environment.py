"""Keep OpenDSS from crashing when a new thread first calls it.

OpenDSS's Free Pascal runtime remembers where the process's table of environment variables was when
the library was loaded, and reads that table again in each new thread. The C library frees the table
when a program adds a variable, so that read can crash the process. Loading OpenDSS while the
process uses a table of our own, which is never freed, prevents this.
"""

import ctypes
import sys


def pin_environment_table() -> None:
    """Point the C library at a lasting copy of its table. Call this before OpenDSS is imported."""
    if sys.platform != "linux":
        return
    libc, pointer_size = ctypes.CDLL(None), ctypes.sizeof(ctypes.c_void_p)
    table = ctypes.c_void_p.in_dll(libc, "environ")
    if not table.value:
        return
    entries, count = ctypes.cast(table.value, ctypes.POINTER(ctypes.c_void_p)), 0
    while entries[count]:
        count += 1
    # The copy is the C library's memory and not Python's, since it must outlive the interpreter.
    libc.calloc.restype, libc.calloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
    if copy := libc.calloc(count + 1, pointer_size):
        ctypes.memmove(copy, table.value, count * pointer_size)
        table.value = copy
