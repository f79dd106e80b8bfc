"""Write a feeder's balanced equivalent as a separate OpenDSS circuit that keeps its names.

As in the paper (see docs/paper.md), every bus has three phases and every load draws constant power.
A bank of regulators becomes one regulator that moves all phases together and has the mean of the
bank's settings.

A `place` is the index of a bus in the equivalent, and also of the branch that feeds that bus. The
source's bus is place 0. See `dss_models.network.equivalent`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dss_models.circuit import Circuit, Command, MasterStudy
from dss_models.engine.instance import Engine
from dss_models.engine.opening import OpenedCircuit, open_circuit
from dss_models.network.controls import Tap, survey_controls
from dss_models.network.equivalent import Equivalent
from dss_models.network.ratings import DEFAULT_RATING_PER_NAMEPLATE, Ratings
from dss_models.network.topology import ROOT3
from dss_models.syntax import quote

# OpenDSS cannot solve a branch that has no impedance.
_MIN_IMPEDANCE_OHM = 1e-7
# A shunt that draws less than this is rounding error, and is left out.
_NEGLIGIBLE_KVA = 1e-6
# The kVA base of a transformer that has no rating. The value is arbitrary, because the per-cent
# impedances are calculated on the same base.
_UNRATED_KVA = 1000.0
_SHAPE_PROPERTIES = ("yearly", "daily", "duty")


def balanced_circuit(circuit: Circuit, ratings: Ratings) -> Circuit:
    """Return the balanced equivalent of `circuit`. `ratings` overrides its branches' ratings."""
    engine = Engine(circuit)
    try:
        opened = open_circuit(engine, [], ratings)
        lines = list(_BalancedCircuitWriter(engine.circuit, opened).lines(circuit))
        switched = [name for name, _ in opened.controls.capacitors]
    finally:
        engine.close()
    notes = ["The feeder is its balanced equivalent, whose loads draw constant power."]
    if switched:
        notes.append(
            "The balanced equivalent keeps switched capacitors in the states that they reach at "
            "the circuit's own loads."
        )
    if opened.existing.panels or opened.existing.dispatched:
        notes.append(
            "The balanced equivalent omits the circuit's inverter controls, storage and dispatched "
            "generators."
        )
    origin = f"the balanced equivalent of {circuit.source}"
    commands = tuple(Command(line, origin) for line in lines)
    # The equivalent has no controls, and runs on the shapes of the master's mode.
    master = MasterStudy(circuit.master.mode, circuit.master.step_h)
    return replace(circuit, commands=commands, notes=(*notes, *circuit.notes), master=master)


class _BalancedCircuitWriter:
    """Writes the commands of the balanced circuit, reading from the solved original in `dss`."""

    def __init__(self, dss: Any, opened: OpenedCircuit) -> None:
        self._dss, self._opened, self._network = dss, opened, opened.network
        self._equivalent = Equivalent(opened.network, opened.elements, opened.controlled)
        self._tree, buses = self._equivalent.tree, self._equivalent.bus
        self._bus_names = [quote(opened.network.buses.name[bus]) for bus in buses]
        self._kv = ROOT3 * opened.network.buses.base_kv[buses]
        self._bus_index = {name: bus for bus, name in enumerate(opened.network.buses.name)}
        self._taps = {tap.element: tap for tap in survey_controls(dss).taps}
        self._default_rated = set(opened.default_rated)
        per_kva = np.zeros(len(buses))
        np.maximum.at(per_kva, self._equivalent.ammeter_place, self._tree.loading_per_kva)
        self._rating_kva = np.divide(100, per_kva, out=np.zeros_like(per_kva), where=per_kva > 0)

    def lines(self, original: Circuit) -> Iterator[str]:
        """Yield every command of the balanced circuit, in order."""
        network, equivalent = self._network, self._equivalent
        source = equivalent.feeding[0][0]
        source_kv = source.rated_kv[0] * (ROOT3 if source.phases == 1 else 1)
        source_pu = float(self._read_properties(source.name, "pu")[0]) * source_kv / self._kv[0]
        yield f"set defaultbasefrequency={network.frequency_hz:g}"
        yield (
            f"new {quote(f'circuit.{network.name}_balanced')} bus1={self._bus_names[0]} "
            f"basekv={self._kv[0]:.10g} pu={source_pu:.10g} {self._impedance_properties(0)}"
        )
        yield from original.shapes()
        for place in range(1, len(equivalent.bus)):
            has_transformer = any(element.rated_kv for element in equivalent.feeding[place])
            yield from self._transformer(place) if has_transformer else [self._line(place)]
        yield from self._shunts()
        yield from self._loads()
        yield from self._producers()
        yield f"set voltagebases=[{' '.join(f'{kv:.10g}' for kv in np.unique(self._kv))}]"
        yield "makebuslist"
        for name, kv, bus in zip(self._bus_names, self._kv, equivalent.bus, strict=True):
            yield f"setkvbase bus={name} kvll={kv:.10g}"
            if np.isfinite(x := network.buses.x[bus]):
                yield f"setbusxy bus={name} x={x:.12g} y={network.buses.y[bus]:.12g}"

    def _impedance_properties(self, place: int) -> str:
        ohm = self._tree.impedance[place] * 1e3 * self._kv[place] ** 2
        r, x = max(ohm.real, 0), ohm.imag if abs(ohm) > _MIN_IMPEDANCE_OHM else _MIN_IMPEDANCE_OHM
        return f"r1={r:.8g} x1={x:.8g} r0={r:.8g} x0={x:.8g}"

    def _branch_name(self, kind: str, place: int) -> str:
        """Return a name for the branch into `place`, after the original element that feeds it.

        A transformer is preferred to a line. If the element feeds several buses, the name of the
        bus is appended to keep the name unique.
        """
        feeding = self._equivalent.feeding[place]
        first = next((element for element in feeding if element.rated_kv), feeding[0])
        name = first.name.removeprefix(f"{kind}.").replace(".", "_")
        if len(set(first.buses)) > 2:
            name += f"_{self._network.buses.name[self._equivalent.bus[place]]}"
        return name

    def _line(self, place: int) -> str:
        parent, kv = self._equivalent.parent[place], self._kv[place]
        microsiemens = -1e3 * self._tree.charging_kva[place].imag / kv**2
        charging = f"{microsiemens:.8g}" if microsiemens > 1e-3 else "0"
        return (
            f"new {quote('line.' + self._branch_name('line', place))} "
            f"bus1={self._bus_names[parent]} bus2={self._bus_names[place]} "
            f"{self._impedance_properties(place)} b1={charging} b0={charging} "
            f"normamps={self._rating_kva[place] / (ROOT3 * kv):.8g}"
        )

    def _transformer(self, place: int) -> Iterator[str]:
        """Yield the commands for the transformer into `place`, and for its regulator, if any."""
        parent, ratio = self._equivalent.parent[place], self._tree.ratio[place]
        taps = [self._taps[e.name] for e in self._equivalent.feeding[place] if e.name in self._taps]
        tap = float(np.mean([tap.ratio for tap in taps])) if taps else 1.0
        if taps and self._regulated_bus(taps[0]) != self._equivalent.bus[place]:
            tap = 1 / tap
        rating = self._rating_kva[place] * ratio / min(tap, 1)
        name = self._branch_name("transformer", place)
        kva, stated_rating = rating or _UNRATED_KVA, f" normhkva={rating:.8g}"
        if rating and any(e.name in self._default_rated for e in self._equivalent.feeding[place]):
            # The rating stays OpenDSS's default, so that a study of the equivalent warns of it.
            kva, stated_rating = rating / DEFAULT_RATING_PER_NAMEPLATE, ""
        impedance_percent = 100 * self._tree.impedance[place] * kva / ratio**2
        no_load_percent = 100 * self._tree.charging_kva[place] / kva
        yield (
            f"new {quote(f'transformer.{name}')} phases=3 ppm=0 "
            f"xhl={max(impedance_percent.imag, 1e-5):.8g} "
            f"%loadloss={max(impedance_percent.real, 1e-9):.8g} "
            f"%noloadloss={max(no_load_percent.real, 0):.6f} "
            f"%imag={max(no_load_percent.imag, 0):.6f} wdg=1 bus={self._bus_names[parent]} "
            f"kv={self._kv[parent]:.10g} kva={kva:.8g} wdg=2 bus={self._bus_names[place]} "
            f"kv={self._kv[place] * ratio / tap:.8g} kva={kva:.8g}{stated_rating}"
        )
        if taps:
            first = taps[0]
            yield (
                f"edit {quote(f'transformer.{name}')} wdg=2 numtaps={first.highest - first.lowest} "
                f"mintap={1 + first.lowest * first.step:.10g} "
                f"maxtap={1 + first.highest * first.step:.10g} "
                f"tap={1 + round((tap - 1) / first.step) * first.step:.10g}"
            )
            yield self._regulator_control(name, taps, place)

    def _regulated_bus(self, tap: Tap) -> int:
        element = next(element for element in self._opened.elements if element.name == tap.element)
        return self._bus_index[element.buses[tap.winding - 1]]

    def _regulator_control(self, name: str, taps: list[Tap], place: int) -> str:
        """Return the command for one RegControl that replaces the controls of a regulator bank.

        The ratios of its potential and current transformers are scaled, so that it measures the
        same voltage and current as the original controls did.
        """
        controls, keys = [f"regcontrol.{tap.controls[0]}" for tap in taps], "vreg band r x"
        settings = [self._read_properties(c, *keys.split(), "ptratio", "ctprim") for c in controls]
        *means, pt_ratio, ct_primary = np.array(settings, dtype=float).mean(axis=0)
        element = next(e for e in self._equivalent.feeding[place] if e.name == taps[0].element)
        winding = taps[0].winding - 1
        across_kv = element.rated_kv[winding] / (
            ROOT3 if element.phases > 1 and not element.deltas[winding] else 1
        )
        # A winding to neutral has 0.58 of the line-to-line voltage, and one between phases has all
        # of it. The threshold lies about halfway.
        between_phases = across_kv > 0.8 * self._kv[place]
        sites = self._network.whole_buses[0]
        phases = sites.phases[sites.bus == self._equivalent.bus[place]].sum()
        remote = self._read_properties(controls[0], "bus")[0].split(".")[0]
        return (
            f"new {quote(f'regcontrol.{name}')} transformer={quote(name)} winding=2 "
            + " ".join(f"{key}={mean:.8g}" for key, mean in zip(keys.split(), means, strict=True))
            + f" ptratio={pt_ratio / (ROOT3 if between_phases else 1):.8g}"
            + f" ctprim={ct_primary * phases / 3:.8g}"
            + (f" bus={quote(remote)}" if remote else "")
        )

    def _shunts(self) -> Iterator[str]:
        for place in np.flatnonzero(np.abs(self._tree.shunt_kva) > _NEGLIGIBLE_KVA):
            kva, kv = self._tree.shunt_kva[place], self._kv[place]
            name = self._equivalent.shunts[place][0].name.partition(".")[2]
            at = f"bus1={self._bus_names[place]} phases=3"
            if kva.imag < 0:
                yield f"new {quote(f'capacitor.{name}')} {at} kv={kv:.10g} kvar={-kva.imag:.8g}"
            else:
                ohm = 1e3 * kv**2 / kva.conjugate()
                yield f"new {quote(f'reactor.{name}')} {at} r={ohm.real:.8g} x={ohm.imag:.8g}"

    def _loads(self) -> Iterator[str]:
        loads = self._network.loads
        for index in np.flatnonzero(self._network.sites.live[: len(loads.name)]):
            yield (
                f"{self._new_element(f'load.{loads.name[index]}')} kw={loads.kw[index]:.10g} "
                f"kvar={loads.kvar[index]:.10g} model=1 vlowpu=0.3 vminpu=0.5 vmaxpu=2"
                + (" status=fixed" if loads.fixed[index] else "")
            )

    def _producers(self) -> Iterator[str]:
        existing = self._opened.existing
        for each in existing.followers:
            if each.kind == "generator":
                size = f"kw={each.constant.real} kvar={each.constant.imag}"
                yield f"{self._new_element(each.element)} {size} vminpu=0.5 vmaxpu=2"
        for name in existing.panels:
            keys = ("kva", "pmpp", "pf", "irradiance")
            values = zip(keys, self._read_properties(name, *keys), strict=True)
            settings = " ".join(f"{key}={float(value)}" for key, value in values)
            yield f"{self._new_element(name)} {settings} vminpu=0.5 vmaxpu=2"

    def _new_element(self, element: str) -> str:
        """Return the start of the `new` command for a load, generator or PV system.

        It gives the element's bus, its voltage and the load shapes that it follows.
        """
        bus, *shapes = self._read_properties(element, "bus1", *_SHAPE_PROPERTIES)
        place = self._equivalent.place[self._bus_index[bus.lower().split(".")[0]]]
        followed = "".join(
            f" {k}={quote(s)}" for k, s in zip(_SHAPE_PROPERTIES, shapes, strict=True) if s
        )
        return (
            f"new {quote(element)} phases=3 bus1={self._bus_names[place]} kv={self._kv[place]:.10g}"
            + followed
        )

    def _read_properties(self, element: str, *keys: str) -> list[str]:
        self._dss.SetActiveElement(element)
        return [self._dss.ActiveCktElement.Properties(key).Val for key in keys]
