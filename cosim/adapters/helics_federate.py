"""Step a `Simulation` as a HELICS value federate.

HELICS time is in seconds from the start of the study's period, so step k starts at k × step.

1. The observation before step 0 is published during initialisation, so it is there at time 0.
2. The federate asks for the time 1 ms after the start of step k. HELICS grants it once every
   partner has moved past that start, so all that they published up to and at k × step has arrived.
3. The federate solves step k with those inputs, and publishes the new observation at once.

A partner that reads and then publishes at k × step therefore sees the outcome of step k - 1 and
decides step k, exactly as a `cosim.Controller` does. It needs no timing flags.
"""

import json
import logging
from dataclasses import replace
from typing import Any

from cosim.adapters.helics_connection import Connection
from cosim.control.observation import Observation
from cosim.control.setpoints import Setpoints
from cosim.errors import SetpointError
from cosim.progress import Progress
from cosim.results.store import Results
from cosim.simulation import Simulation

_log = logging.getLogger(__name__)

# How long after its start a step is solved. This is far shorter than any step, and far longer than
# the rounding of a HELICS time, even ten years into a period.
SOLVE_DELAY_SECONDS = 0.001

# The HELICS type of each publication, by its key.
OUTPUTS = {
    "description": "string",
    "step": "int64",
    "converged": "bool",
    "voltage_pu": "double_vector",
    "loading_percent": "double_vector",
    "source_kw": "double",
    "source_kvar": "double",
    "losses_kw": "double",
    "devices": "string",
}
INPUTS = ("setpoints", "source_pu")

_SETPOINTS_FORM = '{"p_kw": {"DEVICE": 1.5}, "q_kvar": {"DEVICE": -0.5}}'
_QUOTED_CHARACTERS = 60  # enough to recognise a bad message, which may be megabytes long


def run_federate(simulation: Simulation, connection: Connection, progress: Progress) -> Results:
    """Join the federation, step the simulation through its period, and return its results.

    If the partner is lost or sends a bad input, the results are partial and their first warning
    gives the reason. If no step has been solved by then, the error is raised instead.
    """
    held_steps: dict[str, list[int]] = {key: [] for key in INPUTS}
    failure: str | None = "The feeder's federate was interrupted, or failed."
    try:
        _start(simulation, connection, progress)
        with progress.bar("Steps", simulation.steps) as advance:
            while not simulation.done:
                _step(simulation, connection, held_steps)
                advance()
        failure = None
    except (ConnectionError, SetpointError) as error:
        failure = str(error)
        if simulation.observation.step == 0:
            raise
    finally:
        connection.leave(failure)

    results = simulation.results()
    warnings = [] if failure is None else [failure]
    warnings += [*results.summary["warnings"], *_input_warnings(connection, held_steps)]
    return replace(results, summary=results.summary | {"command": "federate", "warnings": warnings})


def _start(simulation: Simulation, connection: Connection, progress: Progress) -> None:
    """Join the federation, and publish the description and the first observation."""
    seen = simulation.observation
    description = {
        "start": seen.time.isoformat(),
        "steps": simulation.steps,
        "step_seconds": _step_seconds(seen),
        "nodes": list(seen.voltage_pu.index),
        "elements": list(seen.loading_percent.index),
        "devices": list(seen.devices.index),
    }
    connection.connect()
    progress.say(f"{connection.name} has joined the broker, and waits for the other federates.")
    try:
        connection.register(OUTPUTS, INPUTS)
        connection.publish({"description": json.dumps(description), **_outputs(seen)})
        connection.start()
    except ConnectionError as error:
        raise ConnectionError(f"The federate stopped before its first step: {error}") from None


def _step(simulation: Simulation, connection: Connection, held_steps: dict[str, list[int]]) -> None:
    """Wait for the coming step's inputs, solve it, and publish the outcome.

    The step is added to `held_steps` for each connected input that has no new value for it.
    """
    seen = simulation.observation
    try:
        updated = connection.advance_to(seen.step * _step_seconds(seen) + SOLVE_DELAY_SECONDS)
        # An input keeps its latest value. Until it has had one, it is not applied.
        received = connection.received_inputs
        setpoints = _read_setpoints(connection, seen) if "setpoints" in received else None
        source_pu = connection.number("source_pu") if "source_pu" in received else None
        after = simulation.step(setpoints, source_pu=source_pu)
        for key in set(connection.connected_inputs) - updated:
            held_steps[key].append(seen.step)
        _log.info("Solved step %d. New inputs: %s", seen.step, ", ".join(sorted(updated)) or "none")
        connection.publish(_outputs(after))
    except ConnectionError as error:
        raise ConnectionError(f"{_at_step(seen)}, the federate stopped: {error}") from None


def _outputs(seen: Observation) -> dict[str, Any]:
    """Return the values that are published after each step, by their keys."""
    return {
        "step": int(seen.step),
        "converged": bool(seen.converged),
        "voltage_pu": seen.voltage_pu.tolist(),
        "loading_percent": seen.loading_percent.tolist(),
        "source_kw": seen.source_kw,
        "source_kvar": seen.source_kvar,
        "losses_kw": seen.losses_kw,
        "devices": seen.devices.to_json(orient="index", double_precision=15),
    }


def _read_setpoints(connection: Connection, seen: Observation) -> Setpoints:
    """Parse the partner's JSON. The simulation checks the names and numbers in it."""
    text = "bytes that are not UTF-8"
    try:
        text = connection.text("setpoints")
        given = json.loads(text)
    except (ValueError, RecursionError):
        fault = "is not JSON"
    else:
        if isinstance(given, dict) and given.keys() <= {"p_kw", "q_kvar"}:
            return Setpoints(**given)
        fault = "is not an object with only the keys p_kw and q_kvar"
    raise SetpointError(
        f"{_at_step(seen)}, {connection.name}/setpoints {fault}: {text[:_QUOTED_CHARACTERS]!r}. "
        f"Publish text of the form {_SETPOINTS_FORM}."
    )


def _input_warnings(connection: Connection, held_steps: dict[str, list[int]]) -> list[str]:
    """Return a warning for each input that was not sent for every step, or if none is connected."""
    name = connection.name
    if not connection.connected_inputs:
        return [
            f"No federate publishes {name}/setpoints or {name}/source_pu, so the feeder ran as in "
            "the static case. If one should, it must register a global publication with that key."
        ]
    return [
        f"{name}/{key} had no new value for {len(steps):,} of the steps, first for step "
        f"{steps[0]}. Those steps used its latest value, or ran without it if there was none yet."
        for key, steps in held_steps.items()
        if steps
    ]


def _step_seconds(seen: Observation) -> float:
    return round(seen.step_hours * 3600, 6)  # Hours cannot hold a step such as 5 minutes exactly.


def _at_step(seen: Observation) -> str:
    return f"At step {seen.step} ({seen.time:%Y-%m-%d %H:%M})"
