"""Describe what in a circuit changes with time: its loads, producers, sources and timers.

A *follower* is an element whose output is known in advance from a shape: a load, a generator, a PV
system, a source or an induction machine. A study gives it one value at each step. The output of
*dispatched* equipment, which is storage and any generator that a dispatcher drives, is decided by
OpenDSS as the run goes on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from dss_models.network.model import ComplexArray, FloatArray, Loads, Names
from dss_models.network.shapes import Shape
from dss_models.network.wiring import Wiring
from dss_models.syntax import quote

SeriesMode: TypeAlias = Literal["yearly", "daily", "duty"]
MODES: tuple[SeriesMode, ...] = ("yearly", "daily", "duty")
SOURCES = ("vsource", "isource", "indmach012")  # the classes of followers that are no DER

# The temperature at which a study holds PV systems, which is that of their nameplate. The effect of
# any other temperature is part of the value that a system is given.
_RATED_C = 25.0


@dataclass(frozen=True)
class Shapes:
    """The shapes that the circuit assigns to an element, by the mode in which each applies."""

    by_mode: Mapping[SeriesMode, Shape]

    def chosen(self, mode: SeriesMode | None) -> Shape | None:
        """Return the shape that OpenDSS uses in `mode`, or with no mode the first that exists."""
        order = MODES if mode is None else (mode, "daily") if mode == "duty" else (mode,)
        return next((self.by_mode[each] for each in order if each in self.by_mode), None)


@dataclass(frozen=True)
class LoadFollower:
    """A load's shapes."""

    shapes: Shapes
    # Where a shape in kW gives no kvar, the load draws this many kvar for each kW.
    kvar_per_kw: float = 0.0

    def drawn_kva(self, points: ComplexArray) -> ComplexArray:
        """Return the kW + j kvar that the load draws at these points of an actual shape."""
        return points + 1j * (points.imag == 0) * self.kvar_per_kw * points.real


@dataclass(frozen=True)
class Follower:
    """A generator, PV system, source or induction machine that a study gives a value each step."""

    element: str  # with its class
    shapes: Shapes
    # Its value where no shape applies. That is kW + j kvar for a generator, irradiance for a PV
    # system, per-unit voltage for a voltage source, and a multiplier for anything else.
    constant: complex
    per_actual: complex = 1 + 1j  # its value for 1 + j of a shape of actual values
    per_multiplier: complex = 1 + 1j  # its value for 1 + j of a shape of multipliers

    @property
    def kind(self) -> str:
        """The element's class."""
        return self.element.partition(".")[0]

    @property
    def in_kw(self) -> bool:
        """Whether its value is its power, so that a shape of its values must be an actual one."""
        return self.kind == "generator"

    def following(self, shape: str, mode: SeriesMode) -> str:
        """Return the command after which its value comes from the load shape named `shape`."""
        # Assigning an actual shape overwrites the generator's own kW and kvar.
        size = f" kw={self.constant.real!r} kvar={self.constant.imag!r}" if self.in_kw else ""
        return f"edit {quote(self.element)} {mode}={shape}{size}"

    def values(self, shape: Shape, points: ComplexArray) -> ComplexArray:
        """Return its values for these points of `shape`."""
        scale = self.per_actual if shape.actual else self.per_multiplier
        return scale.real * points.real + 1j * scale.imag * points.imag


@dataclass(frozen=True)
class Panel:
    """How the temperature of a PV system's panels affects its power."""

    degrees_c: float  # where no shape applies
    shapes: Shapes
    curve: tuple[FloatArray, FloatArray] | None  # temperatures, and the factor on Pmpp at each

    def factor(self, degrees_c: FloatArray) -> FloatArray:
        """Return the power at these temperatures, as a share of that at the rated temperature."""
        if self.curve is None or len(self.curve[0]) < 2:
            return np.ones_like(degrees_c)
        x, y = self.curve
        wanted = np.append(degrees_c, _RATED_C)
        # OpenDSS extends the curve's first and last segments.
        right = np.clip(np.searchsorted(x, wanted), 1, len(x) - 1)
        slope = (y[right] - y[right - 1]) / (x[right] - x[right - 1])
        factors = y[right] + slope * (wanted - x[right])
        return factors[:-1] / (factors[-1] or 1.0)


@dataclass(frozen=True)
class Dispatched:
    """A storage element, or a generator that is dispatched by price, by load or by a dispatcher."""

    element: str
    wiring: Wiring


@dataclass(frozen=True)
class Existing:
    """The circuit's own equipment that changes with time, as opposed to what a study adds."""

    loads: tuple[LoadFollower, ...]  # in the order of `Network.loads`
    followers: tuple[Follower, ...]
    panels: Mapping[str, Panel]  # by PV system
    solar_kw: float  # the PV systems' total Pmpp
    # The generators that regulate their voltage. A study gives them a constant power factor,
    # because their hunting can stop the power flow from converging.
    regulating: Names
    dispatched: tuple[Dispatched, ...]
    dispatchers: Names  # the storage controllers and generator dispatchers
    dispatchers_of_all: Names  # the generator dispatchers that list no generators
    inverter_controls: Names
    timers: Mapping[str, str]  # each capacitor control that reads the clock, and its capacitor
    # The shapes that OpenDSS itself reads during a run, by the element that they belong to.
    own_shapes: Mapping[str, Shapes]
    head_sources: Names  # the voltage sources that together supply the head of the feeder
    other_sources: Names
    # With `CktModel=positive` OpenDSS reports three times the power of the phase that is modelled.
    reported_phases: int

    def of_kind(self, *kinds: str) -> Names:
        """Return the followers and the dispatched elements of these classes."""
        names = [each.element for each in self.followers] + [e.element for e in self.dispatched]
        return tuple(name for name in names if name.partition(".")[0] in kinds)

    @cached_property
    def producers(self) -> Names:
        """The circuit's generators, PV systems and storage."""
        return self.of_kind("generator", "pvsystem", "storage")

    @property
    def actual_shapes(self) -> set[str]:
        """The names of the shapes in kW, whose peaks may set their elements' kW."""
        assigned = [each.shapes for each in self.loads] + [each.shapes for each in self.followers]
        assigned += self.own_shapes.values()
        return {shape.name for each in assigned for shape in each.by_mode.values() if shape.actual}

    @property
    def remembers(self) -> bool:
        """Whether any equipment acts on what happened in earlier steps, or on stored energy."""
        return bool(self.dispatched or self.inverter_controls)

    def commands(self) -> list[str]:
        """Return the commands after which each follower's output is the value of its shape."""
        commands = []
        for name in (each.element for each in self.followers if each.kind == "generator"):
            model = " model=1" if name in self.regulating else ""
            commands.append(f"edit {quote(name)}{model} status=variable dutystart=0")
        if self.panels:
            shapes = " ".join(f"t{mode}=cosim_rated" for mode in MODES)
            commands += [
                f"new tshape.cosim_rated npts=1 temp=[{_RATED_C:g}]",
                f"batchedit pvsystem..* irradiance=1 dutystart=0 temperature={_RATED_C:g} {shapes}",
            ]
        return commands

    def stand_in_commands(self) -> list[str]:
        """Return commands that replace the dispatched equipment with Generators that are idle."""
        commands = [f"disable {quote(name)}" for name in self.dispatchers]
        for each in self.dispatched:
            generator = each.wiring.generator(stand_in(each.element))
            commands += [f"disable {quote(each.element)}", f"{generator} kw=0"]
        return commands

    def dispatch_commands(self, mode: SeriesMode | None) -> list[str]:
        """Return commands that prepare the dispatched equipment to run in `mode`.

        With no mode, it runs in the yearly mode on the first shape that it has.
        """
        commands = []
        for name, shapes in self.own_shapes.items():
            shape = shapes.chosen(None)
            if mode is None and shape and "yearly" not in shapes.by_mode:
                commands.append(f"edit {quote(name)} yearly={quote(shape.name)}")
        # A dispatcher that names no generators takes all, which would include the study's devices.
        generators = [each.element.split(".", 1) for each in self.dispatched]
        listed = " ".join(name for kind, name in generators if kind == "generator")
        for name in self.dispatchers_of_all:
            change = f"genlist={quote(listed, always=True)}" if listed else "enabled=no"
            commands.append(f"edit {quote(name)} {change}")
        return commands

    def rated(self, loads: Loads, mode: SeriesMode | None) -> Loads:
        """Return `loads` with a nameplate for each that has none but follows a shape in kW.

        A study holds profiles per unit of nameplate. The shape's peak is taken, as OpenDSS does
        when such a shape is assigned after the load's kW.
        """
        kw, kvar = loads.kw.copy(), loads.kvar.copy()
        for index, follower in enumerate(self.loads):
            shape = follower.shapes.chosen(mode)
            if shape is None or not shape.actual or loads.fixed[index]:
                continue
            drawn = follower.drawn_kva(shape.values)
            kw[index] = kw[index] or drawn.real[np.abs(drawn.real).argmax()]
            kvar[index] = kvar[index] or drawn.imag[np.abs(drawn.imag).argmax()]
        return replace(loads, kw=kw, kvar=kvar)


def source_commands(sources: Names, pu: float | None) -> list[str]:
    """Return the commands that hold these sources at `pu`, or none if that is None."""
    return [] if pu is None else [f"edit {quote(name)} pu={pu!r}" for name in sources]


def stand_in(element: str) -> str:
    """Return the name of the Generator that stands in for a dispatched element."""
    return f"cosim_{element.replace('.', '_')}"
