"""Describe the circuit's own load shapes, generators, PV systems and storage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dss_models.network.model import FloatArray, Names
from dss_models.syntax import quote

# A shape with unevenly spaced times is resampled at this interval, which is shorter than any step
# of a study.
_RESAMPLING_MINUTES = 1
# These controllers are disabled, because they would carry a state from one run to the next.
_DISPATCHERS = ("storagecontroller", "gendispatcher")


@dataclass(frozen=True)
class Shape:
    """A load shape, which repeats. Each value holds for one interval."""

    interval_h: float
    values: FloatArray

    @property
    def period_h(self) -> float:
        return self.interval_h * len(self.values)

    def means(self, start_h: FloatArray, step_h: float) -> FloatArray:
        """Return the mean over each step. `start_h` counts hours from the shape's start."""
        edges = self.interval_h * np.arange(len(self.values) + 1)
        cumulative = self.interval_h * np.concatenate(([0], np.cumsum(self.values)))

        def integral(hours: FloatArray) -> FloatArray:
            periods, rest = np.divmod(hours, self.period_h)
            return periods * cumulative[-1] + np.interp(rest, edges, cumulative)

        start_h = start_h % self.period_h
        return np.round((integral(start_h + step_h) - integral(start_h)) / step_h, 9)


@dataclass(frozen=True)
class AssignedShape:
    """The shape that a load or generator follows in the circuit, if it has one."""

    shape: Shape | None
    per_unit: float = 1.0  # the factor that turns the shape's values into per unit of nameplate


@dataclass(frozen=True)
class Existing:
    """The circuit's own load shapes and DER, as opposed to those that a study adds."""

    loads: tuple[AssignedShape, ...]  # in the order of `Network.loads`
    generators: Names
    generator_shapes: tuple[AssignedShape, ...]
    generator_index: tuple[int, ...]  # each generator's index in OpenDSS
    generator_kw: FloatArray
    generator_kvar: FloatArray
    # The generators that regulate their voltage. A study gives them constant kW and kvar, because
    # their hunting can stop the power flow from converging.
    regulating: Names
    solar: Names  # the PVSystem elements
    solar_kw: float  # their total Pmpp
    stores: Names  # the Storage elements, which a study disables
    dispatchers: Names  # the storage controllers and generator dispatchers, also disabled
    # For each source or induction machine that follows a shape, the constant that replaces the
    # shape.
    shaped_sources: Mapping[str, float]

    @property
    def producers(self) -> Names:
        """Elements whose output a study sets at each step: generators, then PV systems."""
        generators = (f"generator.{name}" for name in self.generators)
        return (*generators, *(f"pvsystem.{name}" for name in self.solar))

    def commands(self) -> list[str]:
        """Return commands that make the circuit's own DER and sources independent of time.

        The study then sets every output itself, so that a replay gives the same results.
        """
        commands = [f"disable {quote(name)}" for name in self.dispatchers]
        for name, kw, kvar in zip(
            self.generators, self.generator_kw, self.generator_kvar, strict=True
        ):
            if name in self.regulating:
                commands.append(f"edit {quote(f'generator.{name}')} model=1 kw={kw} kvar={kvar}")
        if self.solar:
            commands += [
                "new tshape.cosim_flat npts=1 temp=[25]",
                "batchedit pvsystem..* irradiance=1 temperature=25 tyearly=cosim_flat",
            ]
        if self.stores:
            commands.append("disable storage.*")
        for number, (name, constant) in enumerate(self.shaped_sources.items(), 1):
            commands.append(f"new loadshape.cosim_flat{number} npts=1 mult=[{constant!r}]")
            commands.append(f"edit {quote(name)} yearly=cosim_flat{number}")
        return commands


def survey_existing(circuit: Any) -> Existing:
    """Find the load shapes and DER of OpenDSS's active circuit, which must be solved."""
    shapes: dict[str, tuple[Shape, bool]] = {}

    def assigned_shape(names: tuple[str, ...], kw: float) -> AssignedShape:
        name = next(filter(None, names), "").lower()
        if not name:
            return AssignedShape(None)
        if name not in shapes:
            shapes[name] = _shape(circuit, name)
        shape, in_kw = shapes[name]
        return AssignedShape(shape, 1 / kw if in_kw and kw else 1.0)

    loads = [((load.Yearly, load.daily, load.duty), load.kW) for load in circuit.Loads]
    generators = [_generator(generator, circuit) for generator in circuit.Generators]
    solar = [(system.Name.lower(), system.Pmpp) for system in circuit.PVSystems]
    elements = [name.lower() for name in circuit.AllElementNames]
    return Existing(
        loads=tuple(assigned_shape(*load) for load in loads),
        generators=tuple(g.name for g in generators),
        generator_index=tuple(g.number for g in generators),
        generator_shapes=tuple(assigned_shape(g.shapes, g.kw) for g in generators),
        generator_kw=np.array([g.kw for g in generators]),
        generator_kvar=np.array([g.kvar for g in generators]),
        regulating=tuple(g.name for g in generators if g.regulating),
        solar=tuple(name for name, _ in solar),
        solar_kw=sum(kw for _, kw in solar),
        stores=tuple(store.Name.lower() for store in circuit.Storages),
        dispatchers=tuple(name for name in elements if name.partition(".")[0] in _DISPATCHERS),
        shaped_sources=_shaped_sources(circuit, elements),
    )


class _Generator(NamedTuple):
    name: str
    number: int
    shapes: tuple[str, ...]
    kw: float
    kvar: float
    regulating: bool


def _generator(active: Any, circuit: Any) -> _Generator:
    """Read the active generator.

    Its text properties hold the values that the circuit file gave, whereas the attributes of
    `active` hold its present output. A voltage-regulating generator keeps its present kvar.
    """
    properties, regulating = circuit.ActiveCktElement.Properties, active.Model == 3
    shapes = (active.Yearly, active.daily, active.duty) if active.Status == 0 else ()
    kvar = active.kvar if regulating else float(properties("kvar").Val)
    return _Generator(
        active.Name.lower(), active.idx, shapes, float(properties("kw").Val), kvar, regulating
    )


def _shaped_sources(circuit: Any, elements: list[str]) -> dict[str, float]:
    """Return the constant that replaces the shape of each source that follows one.

    A voltage source's shape replaces its per-unit voltage, so its constant is that voltage. The
    shape of a current source or an induction machine is a multiplier, so its constant is 1.
    """
    constants, properties = {}, circuit.ActiveCktElement.Properties
    for name in elements:
        if name.startswith(("vsource.", "isource.", "indmach012.")):
            circuit.SetActiveElement(name)
            if properties("yearly").Val or properties("daily").Val:
                constants[name] = (
                    float(properties("pu").Val) if name.startswith("vsource.") else 1.0
                )
    return constants


def _shape(circuit: Any, name: str) -> tuple[Shape, bool]:
    """Return the named load shape, and whether its values are in kW rather than per unit."""
    shape = circuit.LoadShapes
    shape.Name = name
    values, interval_h = (np.array(shape.Pmult) if shape.Npts else np.ones(1)), shape.HrInterval
    if interval_h <= 0:
        hours, interval_h = np.array(shape.TimeArray), _RESAMPLING_MINUTES / 60
        count = min(max(round(hours[-1] / interval_h), 1), 1_000_000)
        values = np.interp((np.arange(count) + 0.5) * interval_h, hours, values)
    return Shape(interval_h, values), bool(shape.UseActual)
