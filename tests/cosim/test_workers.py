import logging
import os
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import LocalCluster
from threadpoolctl import threadpool_info

from cosim.workers import ATTEMPTS, run_tasks


@pytest.mark.new_workers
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


def local_cluster(workers, **scheduler):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.CRITICAL,
        scheduler_kwargs={"dashboard": False, **scheduler},
    )


@pytest.mark.parametrize("allowed_failures", [3, 1])
def test_a_fatal_task_kills_three_dask_workers_and_harms_no_other_task(tmp_path, allowed_failures):
    def work(name):
        with Path(tmp_path, name).open("a") as log:
            log.write("x")
        return os._exit(9) if name == "doomed" else name

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        local_cluster(1, allowed_failures=allowed_failures) as cluster,
    ):
        tasks = [(name, name) for name in ("doomed", "sound")]
        outcomes = {o.key: o for o in run_tasks(work, tasks, 1, cluster.scheduler_address)}
    assert "worker died" in outcomes["doomed"].cause
    assert outcomes["sound"].value == "sound"
    assert len(Path(tmp_path, "doomed").read_text()) == 3


def test_a_cluster_with_no_workers_is_reported_once_and_used_when_one_arrives(monkeypatch):
    said = []
    with local_cluster(0) as cluster:

        def warning(text, *arguments):
            said.append(text % arguments)
            cluster.scale(1)

        monkeypatch.setattr(logging.getLogger("cosim.workers"), "warning", warning)
        (outcome,) = run_tasks(abs, [("only", -2)], 1, cluster.scheduler_address)
        assert (outcome.value, len(said)) == (2, 1)
        assert f"{cluster.scheduler_address} has no workers" in said[0]
