"""Find what changes with time in OpenDSS's active circuit, and describe it as `Existing`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from dss_models.network.existing import (
    MODES,
    SOURCES,
    Dispatched,
    Existing,
    Follower,
    LoadFollower,
    Panel,
    SeriesMode,
    Shapes,
)
from dss_models.network.model import Names
from dss_models.network.shapes import read_load_shape, read_temperature_shape
from dss_models.network.wiring import Wiring

# The modes in which OpenDSS adds an element's `DutyStart` to the clock, by the element's class.
_SHIFTED_MODES: dict[str, tuple[SeriesMode, ...]] = {
    "generator": ("duty",),
    "pvsystem": ("duty", "yearly"),
}
_DISPATCHERS = ("storagecontroller", "gendispatcher")
# These controls act on what they measured in earlier steps.
_INVERTER_CONTROLS = ("invcontrol", "expcontrol")


def survey_existing(circuit: Any) -> Existing:
    """Find what changes with time in OpenDSS's active circuit, which must be solved."""
    survey = _Survey(circuit)
    dispatchers, generators = survey.enabled(*_DISPATCHERS), survey.enabled("generator")
    driven = survey.dispatched_generators(generators)
    dispatched = [*survey.enabled("storage"), *driven]
    following = [name for name in generators if name not in driven]
    regulating = tuple(name for name in following if survey.text(name, "model") == "3")
    solar, timers = survey.enabled("pvsystem"), dict(survey.timers())
    head = survey.head_sources()
    return Existing(
        loads=survey.loads(),
        followers=(
            *(survey.generator(name, name in regulating) for name in following),
            *map(survey.pv_system, solar),
            *survey.shaped_sources(),
        ),
        panels={name: survey.panel(name) for name in solar},
        solar_kw=sum(survey.number(name, "pmpp") for name in solar),
        regulating=regulating,
        dispatched=tuple(Dispatched(name, survey.wiring(name)) for name in dispatched),
        dispatchers=dispatchers,
        dispatchers_of_all=tuple(
            name for name in survey.enabled("gendispatcher") if not survey.text(name, "genlist")
        ),
        inverter_controls=survey.enabled(*_INVERTER_CONTROLS),
        timers=timers,
        own_shapes={
            name: survey.shapes(name)
            for name in (*dispatched, *survey.enabled("storagecontroller"), *timers)
        },
        head_sources=head,
        other_sources=tuple(name for name in survey.enabled("vsource") if name not in head),
        reported_phases=3 if circuit.Settings.CktModel else 1,
    )


def head_sources(circuit: Any) -> Names:
    """Return the voltage sources that together supply the head of OpenDSS's active circuit."""
    return _Survey(circuit).head_sources()


class _Survey:
    """Reads elements of OpenDSS's active circuit by their full names."""

    def __init__(self, circuit: Any) -> None:
        self._circuit = circuit
        self._names = [name.lower() for name in circuit.AllElementNames]
        self._load_shape = cache(lambda name: read_load_shape(circuit, name))

    def enabled(self, *kinds: str) -> Names:
        """Return the enabled elements of these classes."""
        names = (name for name in self._names if name.partition(".")[0] in kinds)
        return tuple(name for name in names if self._active(name).Enabled)

    def text(self, element: str, key: str) -> str:
        return str(self._active(element).Properties(key).Val).lower()

    def number(self, element: str, key: str) -> float:
        return float(self.text(element, key))

    def shapes(self, element: str) -> Shapes:
        """Return an element's load shapes. A capacitor control's signal applies in every mode."""
        is_control = element.startswith("capcontrol.")
        names = {m: self.text(element, "controlsignal" if is_control else m) for m in MODES}
        shapes = {mode: self._load_shape(name) for mode, name in names.items() if name}
        for mode in _SHIFTED_MODES.get(element.partition(".")[0], ()):
            if mode in shapes:
                shapes[mode] = replace(shapes[mode], ahead_h=self.number(element, "dutystart"))
        return Shapes(shapes)

    def wiring(self, element: str) -> Wiring:
        terminal, connection = self.text(element, "bus1"), self.text(element, "conn")
        phases = self._active(element).NumPhases
        return Wiring(terminal, phases, connection, self.number(element, "kv"))

    def loads(self) -> tuple[LoadFollower, ...]:
        assigned = [
            (each.Name, (each.Yearly, each.daily, each.duty)) for each in self._circuit.Loads
        ]
        found = []
        for load, names in assigned:
            shapes = {
                m: self._load_shape(n.lower()) for m, n in zip(MODES, names, strict=True) if n
            }
            follower = LoadFollower(Shapes(shapes))
            if in_kw := [mode for mode, shape in shapes.items() if shape.actual]:
                ratio = self._kvar_per_kw(f"load.{load}", in_kw[0], shapes[in_kw[0]].name)
                follower = replace(follower, kvar_per_kw=ratio)
            found.append(follower)
        return tuple(found)

    def generator(self, name: str, regulating: bool) -> Follower:
        """Read a generator. One that regulates its voltage keeps the kvar that it has now."""
        kw, kvar = self.number(name, "kw"), self.number(name, "kvar")
        if regulating:
            self._circuit.Generators.Name = name.partition(".")[2]
            kvar = self._circuit.Generators.kvar
        shapes = self.shapes(name) if self.text(name, "status") == "variable" else Shapes({})
        return Follower(name, shapes, complex(kw, kvar), per_multiplier=complex(kw, kvar))

    def pv_system(self, name: str) -> Follower:
        irradiance = complex(self.number(name, "irradiance"))
        return Follower(name, self.shapes(name), irradiance, irradiance, irradiance)

    def panel(self, name: str) -> Panel:
        names = {mode: self.text(name, f"t{mode}") for mode in MODES}
        shapes = {m: read_temperature_shape(self._circuit, n) for m, n in names.items() if n}
        degrees_c, curve = self.number(name, "temperature"), None
        if curve_name := self.text(name, "p-tcurve"):
            curves = self._circuit.XYCurves
            curves.Name = curve_name
            curve = np.array(curves.Xarray), np.array(curves.Yarray)
        return Panel(degrees_c, Shapes(shapes), curve)

    def shaped_sources(self) -> Iterator[Follower]:
        """Yield the sources and induction machines that have a shape.

        A voltage source's shape replaces its per-unit voltage, or gives kV to neutral.
        """
        for name in self.enabled(*SOURCES):
            if not (shapes := self.shapes(name)).by_mode:
                continue
            if name.startswith("vsource."):
                phases = self.number(name, "phases")
                to_neutral = 1 if phases == 1 else 2 * np.sin(np.pi / phases)
                per_kv = to_neutral / self.number(name, "basekv")
                yield Follower(name, shapes, self.number(name, "pu"), per_kv, 1)
            elif name.startswith("indmach012."):
                yield Follower(name, shapes, 1, 1 / (self.number(name, "kw") or 1), 1)
            else:
                yield Follower(name, shapes, 1, 1, 1)

    def dispatched_generators(self, generators: Names) -> Names:
        """Return those of `generators` whose output OpenDSS decides during a run."""
        named = set()
        for dispatcher in self.enabled("gendispatcher"):
            listed = self.text(dispatcher, "genlist").strip("[]() ").replace(",", " ").split()
            named |= {f"generator.{name}" for name in listed} or set(generators)
        return tuple(n for n in generators if n in named or self.number(n, "dispvalue") > 0)

    def timers(self) -> Iterator[tuple[str, str]]:
        for name in self.enabled("capcontrol"):
            if self.text(name, "type") in ("time", "follow"):
                yield name, self.text(name, "capacitor")

    def head_sources(self) -> Names:
        """Return the circuit's own source, and those that supply the other phases of the head.

        These stand on the same bus, or are single-phase sources of its voltage at another angle.
        """

        def facts(name: str) -> tuple[str, tuple[str, str], float]:
            rating = self.text(name, "phases"), self.text(name, "basekv")
            return self.text(name, "bus1").split(".")[0], rating, self.number(name, "angle")

        first_bus, first_rating, first_angle = facts("vsource.source")
        sources = {name: facts(name) for name in self.enabled("vsource")}
        return tuple(
            name
            for name, (bus, rating, angle) in sources.items()
            if bus == first_bus
            or (rating == first_rating and rating[0] == "1" and angle != first_angle)
        )

    def _kvar_per_kw(self, load: str, mode: str, shape: str) -> float:
        """Return the kvar that a load draws for each kW of a shape that gives no kvar.

        That follows its power factor if the circuit gave it one, and is otherwise zero. OpenDSS
        does not say which, but it applies the same rule when such a shape is assigned.
        """
        shapes, loads = self._circuit.LoadShapes, self._circuit.Loads
        if "cosim_one_kw" not in self._names:
            self._names.append("cosim_one_kw")
            shapes.New("cosim_one_kw")
            shapes.Npts, shapes.UseActual = 1, True
            self._circuit.ActiveDSSElement.Properties("mult").Val = "[1]"
        self._active(load).Properties(mode).Val = "cosim_one_kw"
        loads.Name = load.partition(".")[2]
        ratio = float(loads.kvar / (loads.kW or 1))
        self._active(load).Properties(mode).Val = shape
        return ratio

    def _active(self, element: str) -> Any:
        self._circuit.SetActiveElement(element)
        return self._circuit.ActiveCktElement
