"""Describe sources and transformers as ideal coils between pairs of nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from dss_models.errors import FeederError
from dss_models.network.elements import Element, array_property
from dss_models.network.topology import ROOT3

# A regulator's series coil is rated for a tenth or so of the voltage of the coil that excites it.
# An autotransformer between two voltage levels has a much larger share.
_MOST_SERIES_SHARE = 0.25
# The way in which the angle turns from one phase of a source to the next, by its `sequence`.
_ROTATION = {"p": -1, "n": 1, "z": 0}


@dataclass(frozen=True)
class Coil:
    """One phase of a transformer's winding, or of a source."""

    winding: int  # counted from 1, as OpenDSS counts
    plus: int  # the coil's voltage is that of node `plus` minus that of node `minus`
    minus: int
    rated_v: complex  # only a source's has an angle
    tap: float  # for a source, its per-unit voltage


@dataclass(frozen=True)
class Leg:
    """The coils on one leg of a transformer's core, which all have the same volts per turn."""

    transformer: str
    coils: tuple[Coil, ...]  # without those that have an open conductor
    # Pairs of nodes that a regulator's series coil joins. They have the same nominal voltage.
    boosted: tuple[tuple[int, int], ...]
    is_one_to_one: bool  # as a regulator is, whose rating says nothing about the voltage level

    def stacked_coils(self) -> Iterator[Coil]:
        """Yield one coil for each pair that is joined end to end, as in an autotransformer."""
        for pair in combinations(self.coils, 2):
            for first, second in (pair, pair[::-1]):
                if first.minus == second.plus:
                    rated_v = first.rated_v + second.rated_v
                    yield Coil(first.winding, first.plus, second.minus, rated_v, first.tap)


def source_coils(circuit: Any, source: Element) -> list[Coil]:
    """Return a coil for each closed phase of a voltage source."""
    circuit.SetActiveElement(source.name)
    pu, angle_deg, sequence = (
        circuit.ActiveCktElement.Properties(key).Val for key in ("pu", "angle", "sequence")
    )
    count = source.phases
    volts = 1e3 * source.rated_kv[0] / (1 if count == 1 else 2 * np.sin(np.pi / count))
    if float(pu) == 0:  # Such a source is only an impedance between its two ends.
        volts = 0.0
    turn = _ROTATION[sequence[0].lower()] * 2 * np.pi / count
    phasors = volts * np.exp(1j * (np.radians(float(angle_deg)) + turn * np.arange(count)))
    return [
        Coil(1, int(source.nodes[0, phase]), int(source.nodes[1, phase]), phasor, float(pu))
        for phase, phasor in enumerate(phasors.tolist())
        if source.closed[:, phase].all()
    ]


def transformer_legs(circuit: Any, transformer: Element) -> list[Leg]:
    """Return a leg for each phase of a transformer or autotransformer, which must be active."""
    taps = [float(tap) for tap in array_property(circuit.ActiveCktElement, "taps")]
    count, kv, deltas = transformer.phases, transformer.rated_kv, transformer.deltas
    if min(*kv, *taps) <= 0:
        raise FeederError(
            f"{transformer.name} has a winding whose kV or tap is not above zero. Correct it, in "
            "the circuit or in feeder.edits."
        )
    step = _delta_step(circuit.ActiveCktElement, transformer)
    nodes, closed = transformer.nodes.tolist(), transformer.closed.tolist()
    is_auto = transformer.name.startswith("autotrans.")
    legs = []
    for phase in range(count):
        coils = []
        for winding, delta in enumerate(deltas):
            if count == 1:
                far = 1
            elif delta:
                far = (phase + step) % max(count, 3)
            else:
                far = count + (phase if is_auto else 0)
            # An autotransformer's first winding is rated from its line to the common neutral.
            far_end = 1 if is_auto and winding == 0 else winding
            if closed[winding][phase] and closed[far_end][far]:
                rated_v = 1e3 * kv[winding] / (ROOT3 if count in (2, 3) and not delta else 1)
                ends = nodes[winding][phase], nodes[far_end][far]
                coils.append(Coil(winding + 1, *ends, rated_v, taps[winding]))
        series = [coil for coil in coils if _is_series_coil(coil, coils)]
        legs.append(
            Leg(
                transformer.name,
                tuple(coil for coil in coils if coil not in series),
                tuple((coil.plus, coil.minus) for coil in series),
                is_one_to_one=len(set(kv)) == len(set(deltas)) == 1,
            )
        )
    return legs


def _delta_step(active: Any, transformer: Element) -> int:
    """Return 1 if a delta's coils run from each phase to the next, and -1 if to the one before.

    OpenDSS chooses the direction that makes the low side of a delta-wye bank lag or lead by 30°.
    """
    deltas, kv = transformer.deltas, transformer.rated_kv
    if deltas[0] == deltas[1]:
        return 1
    leads = active.Properties("leadlag").Val.lower() in ("lead", "euro")
    high_side_is_delta = deltas[0 if kv[0] >= kv[1] else 1]
    return 1 if leads == high_side_is_delta else -1


def _is_series_coil(coil: Coil, leg: list[Coil]) -> bool:
    """Return whether a coil adds a small voltage to the line end of another coil of its leg."""
    return any(
        other.plus
        and other.plus in (coil.plus, coil.minus)
        and other.minus not in (coil.plus, coil.minus)
        and coil.plus * coil.minus
        and abs(coil.rated_v) < _MOST_SERIES_SHARE * abs(other.rated_v)
        for other in leg
    )
