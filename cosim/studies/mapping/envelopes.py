"""What each project may export and import at each step, whatever the others do within theirs."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from cosim.studies.mapping.firm import ceiling_kw
from cosim.studies.mapping.probes import PowerFlow, Probes
from cosim.studies.mapping.size_search import first_failure
from scenarios.arrays import FloatArray
from scenarios.random_streams import stream

_RUNS = 20  # of the period at random points, to mend the envelopes and then again to judge them
_MOST_MENDINGS = 12
_MENDED = 0.9  # of an envelope, at a step that a random run breaks and at the one before


@dataclass(frozen=True)
class Envelopes:
    export_kw: FloatArray  # [step, project]
    import_kw: FloatArray
    causes: list[list[tuple[str, str | None]]]  # kind and element, by step and then direction
    held: float  # the share of steps that hold, at fresh random points


def envelopes(probes: Probes, weight: FloatArray) -> Envelopes:
    """Room is shared in proportion to `weight`.

    On an unbalanced feeder one project's import can raise another's voltage, so every corner of
    the envelopes is run, and not only that at which all export.
    """
    weight, steps = weight / weight.sum(), probes.steps
    kw, causes = np.zeros((2, steps, len(weight))), []
    for step in range(steps):
        found = [_one_way(probes, step, sign * weight) for sign in (1, -1)]
        kw[:, step] = np.outer([size for size, _ in found], weight)
        causes.append([cause for _, cause in found])
        _fit_mixed_corners(probes, step, kw[:, step])
    random = stream(probes.context.study.seed, "envelopes")
    for _ in range(_MOST_MENDINGS if probes.context.feeder.has_memory else 0):
        # Taps remember what projects did before, which no single step can know.
        broken = np.flatnonzero(_broken(probes, kw, random, corners=True).any(axis=0))
        if not len(broken):
            break
        kw[:, np.union1d(broken, np.maximum(broken - 1, 0))] *= _MENDED
    held = 1 - _broken(probes, kw, random, corners=False).mean()
    return Envelopes(kw[0], kw[1], causes, float(held))


def _flow(probes: Probes, step: int, direction: FloatArray, size: float) -> PowerFlow:
    """An envelope is at unity power factor, so its project's inverter has no rating to act with."""
    return probes.flow(step, size * direction, 0 * direction, probes.criteria.names)


def _one_way(probes: Probes, step: int, weight: FloatArray) -> tuple[float, tuple[str, str | None]]:
    """The most kW in all, such that any of the projects may use theirs."""
    names, profile = probes.criteria.names, np.full(probes.steps, np.sign(weight[0]))
    alone_kw = [
        min(probes.screen.sizes_kw(name, probe, profile)[step] for name in names)
        for probe in range(len(weight))
    ]
    total_kw = ceiling_kw(probes.context)
    cause: tuple[str, str | None] = ("ceiling", None)
    for used in np.array(list(product((1, 0), repeat=len(weight))))[:-1]:
        guess_kw = 1 / np.sum(used * np.abs(weight) / np.maximum(alone_kw, 1e-9) + 1e-30)
        edge = first_failure(partial(_flow, probes, step, used * weight), guess_kw, total_kw)
        if edge.excess is not None:
            total_kw, cause = edge.kw, probes.criteria.cause(names, edge.excess)[1:]
        if not total_kw:
            break
    return total_kw, cause


def _fit_mixed_corners(probes: Probes, step: int, kw: FloatArray) -> None:
    """Shrink both directions of one step, in place, until some may export while others import."""
    for exports in np.array(list(product((True, False), repeat=kw.shape[1])))[1:-1]:
        if total_kw := kw.sum():
            direction = np.where(exports, kw[0], -kw[1]) / total_kw
            kw *= (
                first_failure(partial(_flow, probes, step, direction), total_kw, total_kw).kw
                / total_kw
            )


def _broken(
    probes: Probes, kw: FloatArray, random: np.random.Generator, corners: bool
) -> np.ndarray:
    """Whether each step fails, in runs of the period at random points: [run, step]."""
    shares = random.random((_RUNS, *kw.shape[1:]))
    if corners:
        shares[::2] = shares[::2].round()
        shares[0], shares[2] = 1, 0
    names, none = probes.criteria.names, np.zeros(kw.shape[2])
    runs = (probes.run(share * kw[0] - (1 - share) * kw[1], none, names) for share in shares)
    return np.array([[not flow.holds for flow in flows] for flows in runs])


def curtailed_share(
    sizes_kw: FloatArray, profile: FloatArray, allowed_kw: FloatArray
) -> FloatArray:
    """Of the energy that a project of each size would make, or take."""
    wanted_kw = np.outer(sizes_kw, np.abs(profile))
    total = wanted_kw.sum(axis=1)
    lost = np.maximum(wanted_kw - allowed_kw, 0).sum(axis=1)
    return np.divide(lost, total, out=np.zeros(len(total)), where=total > 0)
