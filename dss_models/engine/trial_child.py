"""The program that `trial` runs in a child process, to see whether a circuit crashes OpenDSS.

It is run by its path, with a folder as its argument, and reads its job from that folder. To start
quickly, it uses OpenDSS's C interface directly and imports nothing of this project.
"""

import _thread
import marshal
import mmap
import os
import sys
import time

JOB_FILE, PROGRESS_FILE = "trial.job", "trial.progress"
# The progress file holds one integer: the index of the command that is running, or one of these.
NOT_STARTED, SOLVING, CLEARING = -1, -2, -3
PROGRESS_BYTES = 8
# The child ends itself with one of these statuses. Any other but 0 means that it crashed.
OUT_OF_TIME, OUT_OF_MEMORY, BAD_ACCESS = 71, 72, 73

_SNAPSHOT_MODES, _SERIES_MODES = (0, 7), (1, 2, 6)  # by OpenDSS's numbers
# A limit is noticed within this time, in which OpenDSS can fill only about 100 MB.
_POLL_S = 0.05


def progress_bytes(progress: int) -> bytes:
    return progress.to_bytes(PROGRESS_BYTES, "little", signed=True)


class _Trial:
    """Sends commands to OpenDSS, and records its progress where the parent can read it."""

    def __init__(self, folder: str) -> None:
        from dss_python_backend import ffi, lib  # type: ignore[import-untyped]

        self._ffi, self._lib, self._folder = ffi, lib, folder
        for name in ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms"):
            getattr(lib, f"DSS_Set_{name}")(False)
        with open(PROGRESS_FILE, "r+b") as file:  # noqa: PTH123 (pathlib is slow to import)
            self._progress = mmap.mmap(file.fileno(), PROGRESS_BYTES)

    def run(self, commands: list[tuple[int, str, str]], solve: bool) -> None:
        """Send the commands, solve a snapshot if `solve` is true, and clear the circuit."""
        lib = self._lib
        lib.DSS_Set_DataPath(self._folder.encode())
        for index, role, text in commands:
            self._progress[:] = progress_bytes(index)
            if role == "solve":
                self._solve_one_step()
            else:
                lib.Text_Set_Command(text.encode())
            if self._failed() and role == "circuit":
                solve = False  # the parent stops at this command too, and reports the error
                break
            if text.startswith(("new circuit.", 'new "circuit.')):
                lib.Settings_Set_AllowDuplicates(True)  # as `Engine.define` does, for speed
        if solve and lib.DSS_Get_NumCircuits():
            self._progress[:] = progress_bytes(SOLVING)
            if lib.Solution_Get_Mode() not in _SNAPSHOT_MODES:
                lib.Text_Set_Command(b"set mode=snapshot")
            lib.Solution_SolveSnap()
            self._failed()
        # Damage to the heap often shows only when the memory is freed.
        self._progress[:] = progress_bytes(CLEARING)
        lib.DSS_ClearAll()
        self._failed()

    def _solve_one_step(self) -> None:
        """Solve a snapshot, or the first step of a time series. Other modes are never solved."""
        lib = self._lib
        if lib.Solution_Get_Mode() in (*_SNAPSHOT_MODES, *_SERIES_MODES):
            lib.Solution_Set_Number(1)
            lib.Solution_Solve()

    def _failed(self) -> bool:
        """Return whether OpenDSS reports an ordinary error. End the process on a fatal one."""
        if not self._lib.Error_Get_Number():
            return False
        lines = self._ffi.string(self._lib.Error_Get_Description()).lower().splitlines()
        # The message also quotes the command, so only the end of a line is looked at.
        for ending, status in (
            (b"out of memory", OUT_OF_MEMORY),
            (b"access violation", BAD_ACCESS),
        ):
            if any(line.strip(b" .").endswith(ending) for line in lines):
                os._exit(status)
        return True


def _restrict(memory_bytes: int) -> None:
    """Prevent core dumps and crash dialogues, and cap the memory where the system enforces it."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetErrorMode(0x8003)
    else:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        # OpenDSS crashes when it is denied memory. The system's cap is set above ours so that
        # steady growth meets ours first, and is reported as what it is.
        most = memory_bytes * 3 // 2
        if sys.platform == "linux" and (soft == resource.RLIM_INFINITY or soft > most):
            resource.setrlimit(resource.RLIMIT_AS, (most, hard))


def _used_bytes() -> int:
    """Return the memory that this process uses, or 0 if the system does not say."""
    if sys.platform == "win32":
        import ctypes

        # This is PROCESS_MEMORY_COUNTERS: two 32-bit fields, and then eight sizes, of which the
        # last is the peak of committed memory.
        counters = (ctypes.c_size_t * (8 // ctypes.sizeof(ctypes.c_size_t) + 8))()
        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.K32GetProcessMemoryInfo(
            this_process, counters, ctypes.sizeof(counters)
        )
        return int(counters[-1])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    try:
        with open("/proc/self/statm", "rb") as file:  # noqa: PTH123
            return int(file.read().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0


def _enforce_limits(processor_s: float, memory_bytes: int) -> None:
    while time.process_time() < processor_s:
        if _used_bytes() > memory_bytes:
            os._exit(OUT_OF_MEMORY)
        time.sleep(_POLL_S)
    os._exit(OUT_OF_TIME)


def _end_with_parent() -> None:
    """Wait for standard input to close, as it does when the parent ends for any reason."""
    os.read(0, 1)
    os._exit(1)


def main(folder: str) -> None:
    os.chdir(folder)
    with open(JOB_FILE, "rb") as file:  # noqa: PTH123
        search_path, processor_s, memory_bytes, runs, solve = marshal.loads(file.read())
    sys.path += search_path
    trial = _Trial(folder)
    _restrict(memory_bytes)
    _used_bytes()  # on Windows, loading a library can block once a thread waits on standard input
    # These threads go on running during a call of OpenDSS, which releases the interpreter's lock.
    _thread.start_new_thread(_enforce_limits, (processor_s, memory_bytes))
    _thread.start_new_thread(_end_with_parent, ())
    for commands in runs:
        trial.run(commands, solve)


if __name__ == "__main__":
    main(sys.argv[1])
