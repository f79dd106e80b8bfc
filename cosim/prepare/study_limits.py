"""From a study's [limits] to a bound on every reading at every step."""

from collections.abc import Sequence
from fnmatch import filter as named_like

import numpy as np

from cosim.config.schema import LimitSettings
from cosim.errors import InputError
from dss_models.limits.bounds import Limits, MonitoredQuantities
from dss_models.network.model import BoolArray, FloatArray, Network
from dss_models.network.readings import Readings


def study_limits(
    settings: LimitSettings, network: Network, base: Readings, resolution_pu: float
) -> tuple[Limits, Limits]:
    """The limits as stated, and as they apply.

    A voltage that a regulator holds right on a limit lies within `resolution_pu` of it, on either
    side. That must not count as a violation.
    """
    quantities = MonitoredQuantities.of(network)
    stated = (settings.import_kw, settings.import_kvar, settings.export_kw, settings.export_kvar)
    import_kw, import_kvar, export_kw, export_kvar = (np.inf if x is None else x for x in stated)
    low = quantities.spread(settings.v_min_pu, -np.inf, -export_kw, -export_kvar)
    high = quantities.spread(settings.v_max_pu, settings.loading_percent, import_kw, import_kvar)
    low[quantities.voltage], high[quantities.voltage] = bus_bands_pu(settings, network)[
        :, network.voltmeters.bus
    ]
    unjudged = ~judged_buses(settings, network)[network.voltmeters.bus]
    low[quantities.voltage][unjudged], high[quantities.voltage][unjudged] = -np.inf, np.inf
    if unjudged.all():
        raise InputError("No live bus counts. Widen limits.buses, ignore_buses or levels_kv.")
    high[quantities.loading][~judged_branches(settings, network)[network.ammeters.branch]] = np.inf

    if resolution_pu:
        for limit, outward in ((low[quantities.voltage], -1), (high[quantities.voltage], 1)):
            held = np.abs(base.voltage_pu[[0, -1]] - limit).max(axis=0) < resolution_pu
            limit[held] += 2 * outward * resolution_pu

    shape = (len(base.converged), len(low))
    limits = Limits(quantities, np.broadcast_to(low, shape), np.broadcast_to(high, shape))
    if settings.strict:
        return limits, limits
    return limits, limits.no_worse_than(base, tolerances(settings, network))


def bus_bands_pu(settings: LimitSettings, network: Network) -> FloatArray:
    """The lowest and the highest voltage allowed at each bus, as two rows."""
    bands = np.outer([settings.v_min_pu, settings.v_max_pu], np.ones(len(network.buses.name)))
    for side, key in zip(bands, ("v_min_pu_by_kv", "v_max_pu_by_kv"), strict=True):
        for kv, limit_pu in getattr(settings, key).items():
            side[_at_level(network, float(kv), f"limits.{key}")] = limit_pu
    for bus in np.flatnonzero(bands[0] >= bands[1])[:1]:
        raise InputError(
            f"At {np.sqrt(3) * network.buses.base_kv[bus]:.4g} kV the voltage limits would run "
            f"from {bands[0, bus]:g} to {bands[1, bus]:g} pu. In limits.v_min_pu_by_kv and "
            "v_max_pu_by_kv, put the floor below the top."
        )
    return bands


def tolerances(settings: LimitSettings, network: Network) -> FloatArray:
    """By how much each gauge that is already outside its limits may get worse."""
    percent = settings.base_tolerance_percent
    source = percent / 100 * network.nameplate_kw.sum()
    return MonitoredQuantities.of(network).spread(
        settings.base_tolerance_pu, percent, source, source
    )


def judged_buses(settings: LimitSettings, network: Network) -> BoolArray:
    buses = network.buses
    judged = matching(buses.name, settings.buses, "limits.buses", "bus")
    judged &= ~matching(buses.name, settings.ignore_buses, "limits.ignore_buses", "bus")
    at_level = np.full(len(judged), not settings.levels_kv)
    for kv in settings.levels_kv:
        at_level |= _at_level(network, kv, "limits.levels_kv")
    return judged & at_level


def _at_level(network: Network, kv: float, key: str) -> BoolArray:
    """Which buses are at a line-to-line voltage level."""
    # A split-phase or single-phase service is known by its 0.24 or 0.12 kV, not by 0.208.
    for ratio in (np.sqrt(3), *([1, 2] if kv < 1 else [])):
        if (here := np.isclose(ratio * network.buses.base_kv, kv, rtol=0.03)).any():
            return here
    raise InputError(
        f"{key} names {kv:g} kV. Choose from this feeder's levels: "
        f"{', '.join(f'{level:g}' for level in voltage_levels(network))}."
    )


def judged_branches(settings: LimitSettings, network: Network) -> BoolArray:
    names = network.branches.name
    return ~matching(names, settings.ignore_elements, "limits.ignore_elements", "branch")


def voltage_levels(network: Network) -> list[float]:
    """Line to line, highest first."""
    levels = {float(f"{np.sqrt(3) * kv:.4g}") for kv in np.unique(network.buses.base_kv) if kv > 0}
    return sorted(levels, reverse=True)


def matching(names: Sequence[str], patterns: Sequence[str], key: str, thing: str) -> BoolArray:
    """Which names fit any pattern. One that fits none is a mistake that would pass unseen."""
    known, chosen = set(names), set[str]()
    for pattern in patterns:
        fits = [pattern] if pattern in known else named_like(names, pattern)
        if not fits and names:
            raise InputError(
                f"{key} names {pattern}, and the feeder has no such {thing}. Its names are like "
                f"{names[-1]}; 'cosim check' lists them in its tables."
            )
        chosen.update(fits)
    return np.array([name in chosen for name in names], dtype=bool)
