"""Word the warnings and assumptions about how the circuit's own equipment runs through time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.config.input_settings import CIRCUIT
from cosim.prepare.circuit_shapes import (
    follows_the_sun,
    has_long_shapes,
    negative_loads,
    runs_as_master,
)
from cosim.prepare.context import StudyContext
from dss_models.network.existing import SOURCES
from scenarios.messages import listed


def equipment_warnings(context: StudyContext) -> Iterator[str]:
    """Yield warnings about the circuit's controls, producers and sources."""
    study, feeder = context.study, context.feeder
    existing, loads = feeder.existing, feeder.network.loads
    if feeder.circuit.master.controls_off and (feeder.opened.control_names or existing.dispatchers):
        taps = ", ".join(f"{tap.transformer} = {tap.position}" for tap in feeder.start.taps)
        held = f", with the regulators locked as by feeder.taps = {{{taps}}}" if taps else ""
        yield (
            f"The master file turns its controls off, and so does this study{held}. To run the "
            'controls, add "Set ControlMode=static" to feeder.edits.'
        )
    yield from _other_start(context)
    if (solar := negative_loads(study, feeder)[1]).any():
        names = [loads.name[load] for load in np.flatnonzero(solar)]
        yield (
            f"These negative loads are taken for solar plants of {-loads.kw[solar].sum():,.0f} kW, "
            f"and follow the study's sun: {listed(names, 3)}. For any other producer, give the "
            "load a shape, or status=fixed to run it day and night."
        )
    if study.feeder.source_pu is not None and existing.other_sources:
        yield (
            "feeder.source_pu sets only the head of the feeder. These sources keep their own "
            f"voltage: {listed(existing.other_sources, 3)}. Change them in feeder.edits."
        )


def _other_start(context: StudyContext) -> Iterator[str]:
    """Warn if the study runs on the master's shapes, but not from the hour that the master sets."""
    master, profiles = context.feeder.circuit.master, context.profiles
    if not (master.start_h and runs_as_master(context.study, context.feeder)):
        return
    period_h = 8760 if has_long_shapes(context.feeder, 24) else 24
    if (profiles.clock_h[0] - profiles.step_h - master.start_h) % period_h:
        ours = context.scenario.timeline.start
        first_day = ours.replace(month=1, day=1) if period_h > 24 else ours
        theirs = first_day.normalize() + pd.Timedelta(hours=master.start_h % period_h)
        yield (
            f"The master's own study starts at hour {master.start_h:g}, and this one at "
            f"{ours:%Y-%m-%d %H:%M}. To study the same hours, set "
            f'time.start = "{theirs:%Y-%m-%d %H:%M}".'
        )


def equipment_assumptions(context: StudyContext) -> list[str]:
    """Return sentences that say what the circuit's own loads, producers and timers follow."""
    study, feeder = context.study, context.feeder
    existing, loads, mode = feeder.existing, feeder.network.loads, feeder.circuit.master.mode
    uses_circuit_shapes = study.inputs.load == CIRCUIT
    unshaped = sum(load.shapes.chosen(mode) is None for load in existing.loads)
    on_the_sun = [e.element for e in existing.followers if follows_the_sun(study, feeder, e)]
    on_their_own = [name for name in existing.of_kind("pvsystem") if name not in on_the_sun]
    generators = [each.element for each in existing.followers if each.kind == "generator"]
    dispatched = [each.element for each in existing.dispatched]
    sources = existing.of_kind(*SOURCES)
    if study.feeder.source_pu is not None:
        sources = tuple(name for name in sources if name not in existing.head_sources)
    shaped_producers = [loads.name[n] for n in np.flatnonzero(negative_loads(study, feeder)[0])]
    rated = [loads.name[n] for n in np.flatnonzero(loads.kw != feeder.opened.network.loads.kw)]
    facts = [
        (
            runs_as_master(study, feeder),
            f"The study runs its own period as the master runs its {mode} study: with the shapes "
            "of that mode, and from the taps and capacitors with which that starts.",
        ),
        (
            feeder.hunts_in_snapshot,
            f"At the circuit's own loads {feeder.hunts_in_snapshot} never settles, so the snapshot "
            "has no storage controller or dispatcher. They run through the period.",
        ),
        (
            existing.panels,
            f"The circuit's own {existing.solar_kw:,.0f} kW of PV systems keep their controls, and "
            "do not count towards a hosting capacity.",
        ),
        (on_the_sun, f"These PV systems follow the study's sun: {listed(on_the_sun, 3)}."),
        (
            on_their_own,
            "These PV systems follow the circuit's own irradiance and temperature: "
            f"{listed(on_their_own, 3)}.",
        ),
        (
            generators,
            "The circuit's own generators follow their shapes, or else run day and night: "
            f"{listed(generators, 3)}.",
        ),
        (
            existing.regulating,
            "These generators do not regulate their voltage, but keep the power factor that they "
            f"have at the circuit's own loads: {listed(existing.regulating, 3)}.",
        ),
        (
            existing.dispatched,
            "OpenDSS dispatches these by the circuit's own shapes and controllers, and they "
            f"respond to the new devices: {listed(dispatched, 3)}.",
        ),
        (
            sources and uses_circuit_shapes,
            f"These sources or machines follow their shapes: {listed(sources, 3)}.",
        ),
        (
            sources and not uses_circuit_shapes,
            "These sources or machines are held constant, because their shapes belong with the "
            f"circuit's own loads: {listed(sources, 3)}.",
        ),
        (
            existing.timers,
            "These capacitor controls read the clock at the end of each step, as in OpenDSS: "
            f"{listed([*existing.timers], 3)}.",
        ),
        (
            shaped_producers,
            f"These negative loads follow their own shapes: {listed(shaped_producers, 3)}.",
        ),
        (
            rated,
            "These loads have no kW of their own, so the peak of their shape is their nameplate: "
            f"{listed(rated, 3)}.",
        ),
        (
            existing.reported_phases > 1,
            "The circuit models one phase (CktModel=positive). Every power is that of one phase, "
            "where OpenDSS reports three times as much.",
        ),
        (
            loads.fixed.any(),
            f"Loads that the circuit marks fixed stay at nameplate: {loads.fixed.sum():,}.",
        ),
        (
            uses_circuit_shapes and unshaped,
            f"Loads that have no shape stay at nameplate: {unshaped:,}.",
        ),
        (
            not uses_circuit_shapes and unshaped + len(shaped_producers) < len(existing.loads),
            'The circuit\'s own load shapes are not used; inputs.load = "circuit" uses them.',
        ),
    ]
    return [sentence for applies, sentence in facts if applies]
