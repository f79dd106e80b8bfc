import os
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from cosim.workers import ATTEMPTS, run_tasks


def test_a_worker_that_dies_is_retried_and_then_listed_and_harms_no_other_task(tmp_path):
    def work(task):
        name, deaths = task
        np.ones((2, 2)) @ np.ones(2)
        with Path(tmp_path, name).open("a") as log:
            log.write("x")
        if len(Path(tmp_path, name).read_text()) <= deaths:
            os._exit(9)
        return 1 / (name != "wrong"), {pool["num_threads"] for pool in threadpool_info()}

    deaths = {"sound": 0, "unlucky": 1, "doomed": 99, "wrong": 0}
    outcomes = {o.key: o for o in run_tasks(work, ((n, (n, d)) for n, d in deaths.items()), 2)}
    assert outcomes["sound"].value == outcomes["unlucky"].value == (1, {1})
    assert "worker died" in outcomes["doomed"].cause
    assert "ZeroDivisionError" in outcomes["wrong"].cause
    attempts = [len(Path(tmp_path, name).read_text()) for name in deaths]
    assert attempts == [1, 2, ATTEMPTS, ATTEMPTS]
