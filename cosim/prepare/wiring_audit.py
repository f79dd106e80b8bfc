"""Word the warnings and assumptions about a circuit's ratings, voltage bases and wiring."""

from collections.abc import Iterator

import numpy as np

from cosim.limits.thermal import judged_branches
from cosim.prepare.context import StudyContext
from dss_models.network.ratings import DEFAULT_RATING_PER_NAMEPLATE
from scenarios.messages import listed

# OpenDSS gives a line this rating when the circuit states none.
_DEFAULT_RATING_A = 400
# No conductor or winding runs at this loading, so its rating is probably wrong.
_IMPLAUSIBLE_PERCENT = 200
# A load's kV is suspect if it is off its bus's by more than this share. That is more than
# nameplates usually differ from nominal voltages, and less than a mistaken factor of √3.
_MOST_VOLTAGE_MISMATCH = 0.2
_HOW_JUDGED = {
    "ungrounded": "Ungrounded buses are judged between phases",
    "corner-grounded delta": "Corner-grounded deltas are judged between phases",
    "four-wire delta": "Four-wire deltas are judged between phases, and their lighting legs also "
    "to the neutral",
}


def wiring_warnings(context: StudyContext) -> list[str]:
    """Return warnings about ratings and connections that may make a result wrong."""
    return [*_rating_warnings(context), *_connection_warnings(context)]


def wiring_assumptions(context: StudyContext) -> Iterator[str]:
    """Yield sentences that say against what the voltages are judged."""
    if rebased := len(context.feeder.opened.base_commands):
        yield f"Buses whose voltage base was taken from the transformers' ratings: {rebased:,}."
    meters = context.network.voltmeters
    between_phases = np.array([name.count(".") > 1 for name in meters.name], dtype=bool)
    systems = np.array(context.network.buses.system)[meters.bus]
    for system, how in _HOW_JUDGED.items():
        if names := [meters.name[m] for m in np.flatnonzero(between_phases & (systems == system))]:
            yield f"{how}: {listed(names, 3)}."


def _rating_warnings(context: StudyContext) -> Iterator[str]:
    """Warn of ratings that are OpenDSS's default, missing or implausibly low."""
    network, snapshot = context.network, context.feeder.snapshot
    names, rating_a = np.array(network.branches.name, dtype=str), network.branches.rating_a
    judged = judged_branches(context.study.limits, network)
    # A balanced equivalent spreads the rating of one or two phases over three.
    shares = np.array([1, 2 / 3, 1 / 3] if context.study.feeder.balanced else [1])
    unstated = np.isclose(rating_a[:, None], _DEFAULT_RATING_A * shares, rtol=1e-4).any(axis=1)
    defaulted = names[judged & np.char.startswith(names, "line.") & unstated]
    if defaulted.size:
        yield (
            f"Lines rated {_DEFAULT_RATING_A} A, which OpenDSS assumes when a circuit gives no "
            f"rating: {listed(defaulted, 3)}. Give their ampacity in feeder.ratings before "
            "trusting a thermal limit."
        )
    if (overrated := names[judged & np.isin(names, context.feeder.opened.default_rated)]).size:
        yield (
            f"Transformers rated at {100 * DEFAULT_RATING_PER_NAMEPLATE:.0f} % of their nameplate, "
            f"which OpenDSS assumes when a circuit gives no rating: {listed(overrated, 3)}. Give "
            "their kVA in feeder.ratings, or normhkva in the circuit, before trusting a thermal "
            "limit."
        )
    if (unrated := names[judged & (rating_a <= 0)]).size:
        yield f"Branches with no rating, whose loading is not judged: {listed(unrated, 3)}."
    over = np.unique(network.ammeters.branch[snapshot.loading_percent > _IMPLAUSIBLE_PERCENT])
    if (suspect := names[over[judged[over]]]).size:
        yield (
            f"At the circuit's own loads these branches carry over {_IMPLAUSIBLE_PERCENT} % of "
            f"their rating, which is probably wrong: {listed(suspect, 3)}."
        )


def _connection_warnings(context: StudyContext) -> Iterator[str]:
    """Warn of parts that no source reaches, and of loads whose kV does not fit their wiring."""
    network, stranded = context.network, context.feeder.opened.stranded
    loads, sites, ports = network.loads, network.sites, network.ports
    if network.dead_nodes:
        unserved_kw = loads.kw[~sites.live[: len(loads.name)]].sum()
        yield (
            f"Dead nodes, which are not judged and get no device: {listed(network.dead_nodes, 3)}. "
            f"Their load of {unserved_kw:,.0f} kW is not served, or only on its live phases."
        )
    if stranded:
        yield (
            "These generators or other producers are switched off, because no source reaches "
            f"them: {listed(stranded, 3)}."
        )
    if not network.nameplate_kw.any():
        yield "The feeder has no live load, so every penetration is 0 kW."
    base_v = 1e3 * network.buses.base_kv[sites.bus[ports.site]]
    across_v = np.abs(network.nominal_volts[ports.plus] - network.nominal_volts[ports.minus])
    misrated = np.abs(across_v / ports.rated_v - 1) > _MOST_VOLTAGE_MISMATCH
    misrated &= sites.live[ports.site] & (ports.site < len(loads.name))
    if misrated.any():
        names = [sites.name[site] for site in np.unique(ports.site[misrated])]
        first = np.flatnonzero(misrated)[0]
        wired = "between two nodes of" if ports.minus[first] else "to ground on"
        yield (
            "These loads do not draw their stated power, as their kV does not fit their wiring: "
            f"{listed(names, 3)}. The first expects {ports.rated_v[first]:,.0f} V, and is wired "
            f"{wired} a bus of {base_v[first]:,.0f} V a phase, where it gets "
            f"{across_v[first]:,.0f} V. Correct their kV or their nodes, in the circuit or in "
            "feeder.edits."
        )
