"""Turn a study's [plan] settings into the sizes to choose, and turn chosen sizes into a fleet.

Choosing sizes is the first stage of the two-stage program, and operating the devices is the second.
Sizes are arrays of kW with an entry for each kind of device at each site that may have it.
"""

from dataclasses import replace

import numpy as np

from cosim.config.schema import Study
from cosim.errors import InputError
from cosim.name_patterns import matching
from cosim.prepare.context import StudyContext
from optimizers.sizing.choices import SizingChoices
from optimizers.sizing.stage import Candidates
from scenarios.arrays import BoolArray, FloatArray
from scenarios.devices import KINDS, kind_named
from scenarios.devices.base import Devices
from scenarios.fleet import Fleet
from scenarios.placement import units_at

# The default worth of a maximised kind, in dollars per kW and day. If it were small beside the
# dispatch cost of a kW, the plan would give up capacity to save that cost.
_DEFAULT_WEIGHT = 10.0
# The default site maximum, in percent of the site's load, for a kind with no hosting capacity of
# its own (batteries). Every size needs a maximum, since the program works in shares of it.
_STORAGE_SITE_MAX_PERCENT = 200.0
_DIVISIBLE_STEP_KW = 0.5  # The default step for PV is about one panel.
_ROUNDING = 1e-9  # keeps floating-point error from costing a whole step


def total_of(study: Study, kind: str) -> str:
    """Return how the plan treats a kind's total: as `fixed`, `free` or `maximised`."""
    return study.plan.totals.get(kind, "maximised" if kind == study.hca.der else "fixed")


def first_stage(context: StudyContext) -> SizingChoices:
    """Return the sizes that the plan may choose, with their bounds, steps and worth."""
    study, premises = context.study, context.premises
    largest = _with_sizes(context, {kind.kind: _site_most_kw(context, kind) for kind in KINDS})
    entries, totals = [], list[tuple[float, float]]()
    for group in largest.groups:
        site, owner = np.unique(group.site, return_inverse=True)
        most_kw, kind = np.bincount(owner, group.rating_kw), type(group)
        from_table = _kw_from_table(context, kind) is not None
        step_kw = most_kw if from_table else np.full(len(site), _step_kw(study, kind))
        least_kw = np.full(len(site), 0 if from_table else study.plan.site_min_kw.get(kind.kind, 0))
        worth = _worth_per_kw(context, kind)[site]
        entries.append((np.full(len(site), len(totals)), site, most_kw, least_kw, step_kw, worth))
        totals.append(
            (most_kw.sum(),) * 2 if from_table else _total_kw(context, kind, most_kw.sum())
        )
    kinds = tuple(group.kind for group in largest.groups)
    for kind in KINDS:
        if kind.kind not in kinds and _kw_from_table(context, kind) is None:
            _total_kw(context, kind, 0.0)  # raises an error if a kind is wanted but has no site
    if not kinds:
        raise InputError(
            "The plan has nothing to place. Set a kind to maximised in plan.totals, and give it a "
            "budget and sites."
        )
    least_total, most_total = np.array(totals, dtype=float).T
    columns = map(np.concatenate, zip(*entries, strict=True))
    return SizingChoices(premises.nameplate_kw.sum(), kinds, least_total, most_total, *columns)


def spread_evenly(choices: SizingChoices) -> FloatArray:
    """Return starting sizes, which spread each fixed total in proportion to the sites' maxima."""
    share = choices.least_total_kw / choices.totals_kw(choices.most_kw)
    return share[choices.kind] * choices.most_kw


def fleet_at(context: StudyContext, choices: SizingChoices, kw: FloatArray) -> Fleet:
    """Return the fleet that a placement table with these sizes would give."""
    table = np.zeros((len(choices.kinds), len(context.premises.name)))
    table[choices.kind, choices.site] = kw
    return _with_sizes(context, dict(zip(choices.kinds, table, strict=True)))


def candidates_in(
    context: StudyContext, choices: SizingChoices, among: BoolArray | bool = True
) -> Candidates:
    """Return every device that may be built, at its largest. `among` selects the entries."""
    fleet = fleet_at(context, choices, choices.most_kw * among)
    return Candidates(choices, fleet, context.scenario, context.site_load_kw)


def penetrations_percent(
    context: StudyContext, choices: SizingChoices, kw: FloatArray
) -> dict[str, float]:
    """Return the penetration of each kind at these sizes."""
    found = dict(zip(choices.kinds, choices.totals_kw(kw), strict=True))
    return {
        kind: round(100 * total / _kw_at(context, kind_named(kind), 100), 6)
        for kind, total in found.items()
    }


def _with_sizes(context: StudyContext, kw: dict[str, FloatArray]) -> Fleet:
    """Return the fleet that has the given kW of each kind at each site, and nothing else."""
    none = np.zeros(len(context.premises.name))
    setup = replace(context.setup, table_kw={k.kind: kw.get(k.kind, none) for k in KINDS})
    return replace(context, setup=setup).with_settings("fleet", scale_table=False).fleet()


def _kw_from_table(context: StudyContext, kind: type[Devices]) -> FloatArray | None:
    """Return a fixed kind's kW by site if a placement table sets them, and otherwise None."""
    if total_of(context.study, kind.kind) != "fixed" or context.study.fleet.scale_table:
        return None
    return context.setup.table_kw.get(kind.kind)


def _step_kw(study: Study, kind: type[Devices]) -> float:
    """Return the kW of which every size of this kind must be a multiple."""
    unit_kw = getattr(study, kind.kind).unit_kw
    step_kw = study.plan.step_kw.get(kind.kind, _DIVISIBLE_STEP_KW if kind.divisible else unit_kw)
    if kind.counted_in_homes and not np.isclose(
        step_kw / unit_kw, max(round(step_kw / unit_kw), 1)
    ):
        raise InputError(
            f"plan.step_kw.{kind.kind} = {step_kw:g} would split a home's unit. Give a multiple "
            f"of {kind.kind}.unit_kw, which is {unit_kw:g}."
        )
    return float(step_kw)


def _round_down(kw: FloatArray | float, step_kw: float) -> FloatArray:
    """Round sizes down to multiples of `step_kw`."""
    return np.floor(np.asarray(kw) / step_kw + _ROUNDING) * step_kw


def _kw_at(context: StudyContext, kind: type[Devices], percent: float) -> float:
    """Return the total kW of a kind at a penetration of `percent`."""
    unit_kw = getattr(context.study, kind.kind).unit_kw
    return float(units_at(percent, kind, unit_kw, context.premises) * unit_kw)


def _most_total_kw(context: StudyContext, kind: type[Devices]) -> float:
    """Return the total of a fixed kind, or the budget of another, rounded down to whole steps."""
    study = context.study
    penetration = getattr(study.fleet, f"{kind.kind}_percent")
    budget = study.plan.budget_percent.get(kind.kind, np.inf if kind.design_start else penetration)
    if total_of(study, kind.kind) == "fixed":
        if penetration > budget:
            raise InputError(
                f"fleet.{kind.kind}_percent = {penetration:g} is fixed, and above its budget of "
                f'{budget:g}. Change one, or set plan.totals.{kind.kind} = "free".'
            )
        budget = penetration
    if budget == np.inf:
        return np.inf
    return float(_round_down(_kw_at(context, kind, budget), _step_kw(study, kind)))


def _site_most_kw(context: StudyContext, kind: type[Devices]) -> FloatArray:
    """Return the most kW of a kind that each site may have. It is 0 where none is allowed."""
    if (from_table := _kw_from_table(context, kind)) is not None:
        return from_table
    study, premises, step_kw = context.study, context.premises, _step_kw(context.study, kind)
    allowed = matching(
        [name.lower() for name in premises.name], study.plan.sites, "plan.sites", "load"
    )
    allowed &= premises.nameplate_kw > 0
    if kind.three_phase and (allowed & premises.three_phase).any():
        allowed &= premises.three_phase
    given = study.plan.site_max_percent.get(kind.kind)
    if kind.counted_in_homes:
        most_kw = min(given or 100, 100) / 100 * premises.homes * getattr(study, kind.kind).unit_kw
    elif given:
        most_kw = given / 100 * premises.nameplate_kw
    else:  # the smallest load may still have one unit
        default_percent = study.hca.max_percent if kind.design_start else _STORAGE_SITE_MAX_PERCENT
        most_kw = np.maximum(default_percent / 100 * premises.nameplate_kw, step_kw)
    most_kw = np.minimum(_round_down(most_kw, step_kw), _most_total_kw(context, kind))
    return most_kw * allowed * (most_kw >= study.plan.site_min_kw.get(kind.kind, 0))


def _total_kw(context: StudyContext, kind: type[Devices], room_kw: float) -> tuple[float, float]:
    """Return the least and most total kW of a kind.

    `room_kw` is the sum of its sites' maxima. An InputError is raised if that is too little.
    """
    most_kw, total = _most_total_kw(context, kind), total_of(context.study, kind.kind)
    has_no_site = total == "maximised" and most_kw > 0 and room_kw == 0
    if has_no_site or (total == "fixed" and most_kw > room_kw * (1 + _ROUNDING)):
        wanted = f"the fixed {most_kw:,g} kW" if total == "fixed" else "any"
        raise InputError(
            f"The sites have room for {room_kw:,g} kW of {kind.label}, and not for {wanted}. Widen "
            "plan.sites or plan.site_max_percent, or lower plan.site_min_kw."
        )
    return (most_kw if total == "fixed" else 0.0), most_kw


def _worth_per_kw(context: StudyContext, kind: type[Devices]) -> FloatArray:
    """Return a kW's weight less its cost at each site, in dollars over the study's period."""
    study, premises = context.study, context.premises
    maximised = total_of(study, kind.kind) == "maximised"
    weight = np.full(
        len(premises.name), study.plan.weight.get(kind.kind, _DEFAULT_WEIGHT) * maximised
    )
    if study.plan.weighting == "share":
        size = premises.homes if kind.counted_in_homes else premises.nameplate_kw
        weight *= size[size > 0].mean() / np.where(size > 0, size, np.inf)
    return (weight - study.plan.cost.get(kind.kind, 0)) * study.time.hours / 24
