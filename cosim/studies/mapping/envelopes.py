"""Operating envelopes: the kW that each project may export and import at each step.

A project that stays inside its envelope breaks no limit, whatever the others do inside theirs. A
*corner* is a point at which each project is at one end of its envelope, or idle.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from cosim.studies.mapping.firm import ceiling_kw
from cosim.studies.mapping.linear_screen import LinearScreen
from cosim.studies.mapping.probes import PowerFlow, Probes
from cosim.studies.mapping.size_search import first_failure
from scenarios.arrays import FloatArray
from scenarios.random_streams import stream

# The period is run this many times at random points for each narrowing of the envelopes, and again
# to judge them. More runs find rarer failures, but each costs a power flow for every step.
_RANDOM_RUNS = 20
# Where a random run fails, the envelopes of that step and the one before are multiplied by this
# share. A smaller share gives away more room, and a larger one needs more passes.
_NARROWING_SHARE = 0.9
_MOST_NARROWINGS = 12  # An envelope then keeps at least 28 % of its width.


@dataclass(frozen=True)
class Envelopes:
    """The export and import limits of all the projects, and what sets them."""

    export_kw: FloatArray  # [step, project]
    import_kw: FloatArray
    causes: list[list[tuple[str, str | None]]]  # kind and element, by step and then direction
    held: float  # the share of steps that hold, at fresh random points


def envelopes(probes: Probes, weight: FloatArray) -> Envelopes:
    """Return the envelopes of projects at the probes, sharing the room in proportion to `weight`.

    On an unbalanced feeder one project's import can raise another's voltage, so every corner of the
    envelopes is run, and not only that at which all export.
    """
    weight, steps = weight / weight.sum(), probes.steps
    kw, causes = np.zeros((2, steps, len(weight))), []
    screen = LinearScreen(probes, range(len(weight)))
    for step in range(steps):
        found = [_total_in_one_direction(probes, screen, step, sign * weight) for sign in (1, -1)]
        kw[:, step] = np.outer([size for size, _ in found], weight)
        causes.append([cause for _, cause in found])
        _fit_mixed_corners(probes, step, kw[:, step])
    rng = stream(probes.context.study.seed, "envelopes")
    for _ in range(_MOST_NARROWINGS if probes.context.feeder.has_memory else 0):
        # Tap positions depend on what the projects did in earlier steps, and the search of a single
        # step does not see that.
        failing = np.flatnonzero(_failing_steps(probes, kw, rng, corners=True).any(axis=0))
        if not len(failing):
            break
        kw[:, np.union1d(failing, np.maximum(failing - 1, 0))] *= _NARROWING_SHARE
    held = 1 - _failing_steps(probes, kw, rng, corners=False).mean()
    return Envelopes(kw[0], kw[1], causes, float(held))


def _flow(probes: Probes, step: int, direction: FloatArray, size: float) -> PowerFlow:
    """Solve one step with the probes injecting `size * direction` kW.

    An envelope is at unity power factor, so the projects get an inverter rating of 0.
    """
    return probes.flow(step, size * direction, 0 * direction, probes.criteria.names)


def _total_in_one_direction(
    probes: Probes, screen: LinearScreen, step: int, weight: FloatArray
) -> tuple[float, tuple[str, str | None]]:
    """Return the most total kW in one direction, and the kind and element of its limit.

    `weight` is each project's share of the total, and is negative for import. The total must hold
    whichever of the projects use their shares.
    """
    names, profile = probes.criteria.names, np.full(probes.steps, np.sign(weight[0]))
    alone_kw = [
        min(screen.sizes_kw(name, probe, profile)[step] for name in names)
        for probe in range(len(weight))
    ]
    total_kw = ceiling_kw(probes.context)
    cause: tuple[str, str | None] = ("ceiling", None)
    for used in np.array(list(product((1, 0), repeat=len(weight))))[:-1]:
        guess_kw = 1 / np.sum(used * np.abs(weight) / np.maximum(alone_kw, 1e-9) + 1e-30)
        bound = first_failure(partial(_flow, probes, step, used * weight), guess_kw, total_kw)
        if bound.excess is not None:
            total_kw, cause = bound.kw, probes.criteria.cause(names, bound.excess)[1:]
        if not total_kw:
            break
    return total_kw, cause


def _fit_mixed_corners(probes: Probes, step: int, kw: FloatArray) -> None:
    """Shrink one step's envelopes until some projects can export while the others import.

    `kw` is [export or import, project], and is changed in place.
    """
    for exports in np.array(list(product((True, False), repeat=kw.shape[1])))[1:-1]:
        if total_kw := kw.sum():
            direction = np.where(exports, kw[0], -kw[1]) / total_kw
            bound = first_failure(partial(_flow, probes, step, direction), total_kw, total_kw)
            kw *= bound.kw / total_kw


def _failing_steps(
    probes: Probes, kw: FloatArray, rng: np.random.Generator, corners: bool
) -> np.ndarray:
    """Run the period at random points in the envelopes, and return what fails as [run, step].

    `kw` is [export or import, step, project]. With `corners`, every second run is at corners, among
    them one run with all projects exporting and one with all importing.
    """
    shares = rng.random((_RANDOM_RUNS, *kw.shape[1:]))
    if corners:
        shares[::2] = shares[::2].round()
        shares[0], shares[2] = 1, 0
    names, no_rating_kw = probes.criteria.names, np.zeros(kw.shape[2])
    runs = (
        probes.run(share * kw[0] - (1 - share) * kw[1], no_rating_kw, names) for share in shares
    )
    return np.array([[not flow.holds for flow in flows] for flows in runs])


def curtailed_share(
    sizes_kw: FloatArray, profile: FloatArray, allowed_kw: FloatArray
) -> FloatArray:
    """Return the share of its energy that a project of each size loses to the envelope."""
    wanted_kw = np.outer(sizes_kw, np.abs(profile))
    total = wanted_kw.sum(axis=1)
    lost = np.maximum(wanted_kw - allowed_kw, 0).sum(axis=1)
    return np.divide(lost, total, out=np.zeros(len(total)), where=total > 0)
