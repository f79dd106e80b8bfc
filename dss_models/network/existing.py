"""What a circuit already holds that changes with time: shapes, PV, generators and storage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dss_models.network.model import FloatArray, Names
from dss_models.syntax import quote

_FINEST_MINUTES = 1  # to which a shape with uneven times is sampled
# These would carry a state from one trial to the next.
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
        """The mean over each step that starts so many hours after the shape does."""
        edges = self.interval_h * np.arange(len(self.values) + 1)
        running = self.interval_h * np.concatenate(([0], np.cumsum(self.values)))

        def integral(hours: FloatArray) -> FloatArray:
            turns, rest = np.divmod(hours, self.period_h)
            return turns * running[-1] + np.interp(rest, edges, running)

        start_h = start_h % self.period_h
        return np.round((integral(start_h + step_h) - integral(start_h)) / step_h, 9)


@dataclass(frozen=True)
class Follower:
    """A load or generator's own shape, and what turns its values into per unit."""

    shape: Shape | None
    per_unit: float = 1.0


@dataclass(frozen=True)
class Existing:
    loads: tuple[Follower, ...]  # in the order of `Network.loads`
    generators: Names
    generator_shapes: tuple[Follower, ...]
    generator_index: tuple[int, ...]  # OpenDSS's number for each
    generator_kw: FloatArray
    generator_kvar: FloatArray
    regulating: Names  # generators that hold a voltage; their hunting defeats the power flow
    solar: Names
    solar_kw: float
    stores: Names
    dispatchers: Names
    shaped_sources: Mapping[str, float]  # the constant that stands in for each one's shape

    @property
    def producers(self) -> Names:
        """Elements whose output a study sets at each step: generators, then PV systems."""
        generators = (f"generator.{name}" for name in self.generators)
        return (*generators, *(f"pvsystem.{name}" for name in self.solar))

    def commands(self) -> list[str]:
        """Take away every dependence on OpenDSS's clock, so that a replay is the same run."""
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
        for number, (name, level) in enumerate(self.shaped_sources.items(), 1):
            commands.append(f"new loadshape.cosim_flat{number} npts=1 mult=[{level!r}]")
            commands.append(f"edit {quote(name)} yearly=cosim_flat{number}")
        return commands


def survey_existing(circuit: Any) -> Existing:
    """Of a solved circuit."""
    shapes: dict[str, tuple[Shape, bool]] = {}

    def follower(names: tuple[str, ...], kw: float) -> Follower:
        name = next(filter(None, names), "").lower()
        if not name:
            return Follower(None)
        if name not in shapes:
            shapes[name] = _shape(circuit, name)
        shape, in_kw = shapes[name]
        return Follower(shape, 1 / kw if in_kw and kw else 1.0)

    loads = [((load.Yearly, load.daily, load.duty), load.kW) for load in circuit.Loads]
    generators = [_generator(generator, circuit) for generator in circuit.Generators]
    solar = [(system.Name.lower(), system.Pmpp) for system in circuit.PVSystems]
    elements = [name.lower() for name in circuit.AllElementNames]
    return Existing(
        loads=tuple(follower(*load) for load in loads),
        generators=tuple(g.name for g in generators),
        generator_index=tuple(g.number for g in generators),
        generator_shapes=tuple(follower(g.shapes, g.kw) for g in generators),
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
    """Its properties say what was written, and its getters what it now produces."""
    read, regulating = circuit.ActiveCktElement.Properties, active.Model == 3
    shapes = (active.Yearly, active.daily, active.duty) if active.Status == 0 else ()
    kvar = active.kvar if regulating else float(read("kvar").Val)
    return _Generator(
        active.Name.lower(), active.idx, shapes, float(read("kw").Val), kvar, regulating
    )


def _shaped_sources(circuit: Any, elements: list[str]) -> dict[str, float]:
    """A voltage source's shape replaces its per-unit voltage; any other's is a factor."""
    levels, read = {}, circuit.ActiveCktElement.Properties
    for name in elements:
        if name.startswith(("vsource.", "isource.", "indmach012.")):
            circuit.SetActiveElement(name)
            if read("yearly").Val or read("daily").Val:
                levels[name] = float(read("pu").Val) if name.startswith("vsource.") else 1.0
    return levels


def _shape(circuit: Any, name: str) -> tuple[Shape, bool]:
    shape = circuit.LoadShapes
    shape.Name = name
    values, interval_h = (np.array(shape.Pmult) if shape.Npts else np.ones(1)), shape.HrInterval
    if interval_h <= 0:
        hours, interval_h = np.array(shape.TimeArray), _FINEST_MINUTES / 60
        count = min(max(round(hours[-1] / interval_h), 1), 1_000_000)
        values = np.interp((np.arange(count) + 0.5) * interval_h, hours, values)
    return Shape(interval_h, values), bool(shape.UseActual)
