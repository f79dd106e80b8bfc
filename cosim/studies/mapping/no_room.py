"""Find the buses at which even the smallest project fails, with at most one power flow for each.

On a large feeder such a bus reports only the criterion that it breaks, which saves the searches.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from cosim.studies.mapping.batched_screen import BatchedScreen
from cosim.studies.mapping.firm import BusCapacity, profile_of
from cosim.studies.mapping.linear_screen import LinearScreen
from cosim.studies.mapping.probes import Guess
from cosim.studies.mapping.project_criteria import VOLTAGE, VOLTAGE_CHANGE
from scenarios.arrays import FloatArray

Value = tuple[int, str]  # a probe and a use

# So small a project converges fast. On IEEE 8500 this tolerance already gives taps that OpenDSS
# accepts, and a finer one costs the batched power flows more than it saves OpenDSS.
_TOLERANCE_PU = 2e-6


@dataclass(frozen=True)
class _Suspect:
    """The step and the criterion at which the smallest project is expected to fail."""

    probe: int
    step: int
    name: str


def without_room(
    batched: BatchedScreen, linear: LinearScreen, values: Collection[Value]
) -> dict[Value, BusCapacity]:
    """Return a capacity of 0 for each of `values` at which OpenDSS finds `map.min_kw` to fail."""
    probes, found = batched.probes, dict[Value, BusCapacity]()
    least_kw = probes.context.study.map.min_kw
    for use in ("pv", "generation", "load"):
        profile = profile_of(probes.context, use)
        chosen = [probe for probe, its_use in values if its_use == use]
        if use == "generation" and not probes.follow_curves:
            # An injection of no more than `least_kw` has already failed at these buses.
            sun = profile_of(probes.context, "pv")
            found |= {
                (probe, use): limit
                for probe in chosen
                if (limit := found.get((probe, "pv"))) and sun[limit.step] <= 1
            }
        unknown = [probe for probe in chosen if (probe, use) not in found]
        suspects = sorted(_suspects(batched, linear, unknown, profile), key=lambda each: each.step)
        for suspect, guess in _with_guesses(batched, suspects, least_kw * profile):
            probe, step, names = suspect.probe, suspect.step, [suspect.name]
            size_kw = least_kw * np.eye(1, len(probes.sites), probe)[0]
            # Real taps start where they settle with the fleet alone, which saves their moves.
            settled = probes.controls[step + 1]
            flow = probes.flow(step, profile[step] * size_kw, size_kw, names, settled, guess)
            if not flow.holds:
                criterion, kind, element = probes.criteria.cause(names, flow.excess)
                found[probe, use] = BusCapacity(0.0, kind, element, step, criterion)
    return found


def _suspects(
    batched: BatchedScreen, linear: LinearScreen, chosen: list[int], profile: FloatArray
) -> Iterator[_Suspect]:
    """Yield the worst step and criterion of each probe that the linear screen gives no room."""
    names, least_kw = batched.probes.criteria.names, batched.probes.context.study.map.min_kw
    for probe in chosen:
        sizes_kw = np.array([linear.sizes_kw(name, probe, profile) for name in names])
        criterion, step = np.unravel_index(sizes_kw.argmin(), sizes_kw.shape)
        if sizes_kw[criterion, step] < least_kw:
            yield _Suspect(probe, int(step), names[criterion])


def _with_guesses(
    batched: BatchedScreen, suspects: list[_Suspect], kw: FloatArray
) -> Iterator[tuple[_Suspect, Guess | None]]:
    """Yield each suspect with its predicted solution. `kw` is the injection at each step."""
    # Where the controls cannot be predicted, so small a project seldom moves them.
    names = [VOLTAGE if batched.covers([VOLTAGE]) else VOLTAGE_CHANGE]
    for first in range(0, len(suspects), batched.batch_size):
        batch = suspects[first : first + batched.batch_size]
        probe, step = np.array([(each.probe, each.step) for each in batch]).T
        found = batched.predict(names, probe, step, kw[step], _TOLERANCE_PU)
        yield from (
            (each, found.guess(n) if found.solved[n] else None) for n, each in enumerate(batch)
        )
