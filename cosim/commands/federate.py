"""`cosim federate`: the study's feeder as one federate of a HELICS co-simulation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.config.loading import Location
from cosim.progress import Progress
from cosim.results.folder import ensure_replaceable
from cosim.results.store import KIND, Results, save_finished
from cosim.simulation import Simulation


def federate(
    study: Location | None = None,
    *,
    feeder: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Location | None = None,
    broker: str = "127.0.0.1",
    name: str = "feeder",
    core_type: str = "zmq",
    interface: str = "127.0.0.1",
    timeout: float = 60.0,
    quiet: bool = True,
) -> Results:
    """Step the study in a HELICS federation, with a partner's setpoints and source voltage.

    docs/adapters.md lists the publications and subscriptions, and defines their timing.

    Args:
        study: A study file, a results folder, or the name of a bundled example. The default is
            a day in May on IEEE 123.
        feeder: "ieee123", "tiny" or an OpenDSS master file, in place of the study's feeder.
        settings: Keys that override the study's, as in `{"fleet.pv_percent": 80}`.
            A pandas Series or DataFrame may take the place of an input file.
        out: The folder for the results and the report. Without it, nothing is written.
        broker: The broker's address, as HOST or HOST:PORT. For an "inproc" core, its name.
        name: The federate's name, with which all of its keys begin, as in `feeder/setpoints`.
        core_type: The broker's type: "zmq", "zmq_ss", "tcp", "tcp_ss" or "inproc".
        interface: The address of this machine on which the federate listens for the broker.
        timeout: The longest wait, in seconds, for the broker or for the partner's next step.
        quiet: False shows progress on standard error.

    Returns:
        The results of the steps that were solved. If the partner or the broker was lost, or an
        input was bad, their status is "partial" and their first warning gives the reason.

    Raises:
        InputError: HELICS is not installed, a setting or a file cannot be used, or the inputs for
            the first step were bad.
        ConnectionError: The broker or the partner did not answer before the first step.
        SaveError: The results could not be saved as asked. It says where they were kept.
    """
    # These import HELICS, which is an optional extra.
    from cosim.adapters.helics_connection import Connection
    from cosim.adapters.helics_federate import run_federate

    connection = Connection(name, broker, core_type, interface, timeout)
    if out is not None:
        ensure_replaceable(Path(out), KIND)
    with Progress(shown=not quiet) as progress:
        with Simulation(study, feeder=feeder, settings=settings) as simulation:
            results = run_federate(simulation, connection, progress)
        if out is None:
            return results
        with progress.bar("Writing the report"):
            return save_finished(results, Path(out))
