"""The program of the second process that draws figures. See `drawing_process`.

It reads the pickled results from standard input. For each figure it writes to standard output the
pickled name when it begins, and the pickled files when it is done.
"""

import os
import pickle
import sys
import threading
from concurrent.futures import Future

from cosim.garbage import collection_paused, exempt_imports


def main() -> None:
    request: Future[bytes] = Future()
    threading.Thread(target=_listen, args=(request,), daemon=True).start()
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    with collection_paused():
        from cosim.display.charts import catalogue, style
        from cosim.summary.parsing import parse_summary

        if not request.done():
            style.warm_up()
        exempt_imports()
    summary, tables, settings = pickle.loads(request.result())
    for name, _, draw in catalogue.all_charts(parse_summary(summary), tables, settings, None):
        pickle.dump(name, replies)
        replies.flush()
        pickle.dump(style.files_of(draw), replies)
        replies.flush()


def _listen(request: Future[bytes]) -> None:
    """Read the request, and end this process when the main process closes the pipe or dies."""
    try:
        # Python cannot exit while a thread reads `sys.stdin`, so the pipe is opened afresh.
        with os.fdopen(sys.stdin.fileno(), "rb", closefd=False) as requests:
            request.set_result(pickle.load(requests))
            requests.read()
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
