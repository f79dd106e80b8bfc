"""The balanced equivalent of a radial feeder: one voltage a bus, and one impedance a branch.

A branch's impedance is what its own admittance matrix shows to a load that is shared equally among
the phases that it feeds. That is the positive-sequence impedance of a three-phase line, and three
times the impedance of a single-phase one, so both keep their voltage drop and their losses.
Quantities are per unit of each bus's voltage base and of 1 kVA.
"""

from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from dss_models.errors import FeederError
from dss_models.network.elements import Element
from dss_models.network.model import Admittance, ComplexArray, FloatArray, Names, Network

_OPEN_SIEMENS = 1e-9  # between the terminals of an open switch
_REMEDY = 'Keep dispatch.network = "three-phase" and feeder.balanced = false, which take any feeder'


@dataclass(frozen=True)
class Tree:
    """The branch into each place: an ideal ratio at its parent's end, then an impedance."""

    ratio: FloatArray
    impedance: ComplexArray
    charging_kva: ComplexArray  # what the branch draws from its parent with no load, at 1 pu
    shunt_kva: ComplexArray  # what the place's capacitors and reactors draw at 1 pu
    loading_per_kva: FloatArray  # of each ammeter, in per cent for a kVA into its place at 1 pu


class Equivalent:
    """Live buses are its *places*: the source's first, and each after its parent."""

    def __init__(
        self, network: Network, wired: Sequence[Element], volts: ComplexArray, controlled: Names
    ) -> None:
        self.network, meters = network, network.voltmeters
        index = {name: bus for bus, name in enumerate(network.buses.name)}
        self.node_bus = np.array([-1, *(index[n.rpartition(".")[0]] for n in network.nodes)])
        self._meters_at: dict[int, list[int]] = defaultdict(list)
        for meter, bus in enumerate(meters.bus.tolist()):
            self._meters_at[bus].append(meter)
        self._nominal_v, self._node_v = self._nominal_voltages(volts)

        groups: dict[frozenset[int], list[Element]] = defaultdict(list)
        for element in wired:
            live = frozenset(index[bus] for bus in element.buses if index[bus] in self._meters_at)
            if element.first_conductor >= 0 and live and not _is_open(element):
                groups[live].append(element)
        sources = [element for element in wired if element.first_conductor < 0]
        if len({source.buses[0] for source in sources}) > 1:
            raise FeederError(
                f"{network.name} has several sources, and a balanced equivalent has one. {_REMEDY}."
            )
        self._grow(groups, sources)
        self.shunts = [groups.get(frozenset([bus]), []) for bus in self.bus.tolist()]

        self.ammeter_place = np.zeros(len(network.ammeters.branch), dtype=np.int64)
        self._ammeters: dict[str, list[int]] = defaultdict(list)
        for ammeter, branch in enumerate(network.ammeters.branch.tolist()):
            self._ammeters[network.branches.name[branch]].append(ammeter)
        impedance, charging, shunt = np.zeros((3, len(self.bus)), dtype=complex)
        loading = np.zeros(len(self.ammeter_place))
        self.tree = Tree(np.ones(len(self.bus)), impedance, charging, shunt, loading)
        for place in range(len(self.bus)):
            self._reduce(self.tree, place, {})

        self._controlled = wired[: len(controlled)]
        self._moving = [
            place
            for place, (feeding, shunts) in enumerate(zip(self.feeding, self.shunts, strict=True))
            if any(element.name in controlled for element in (*feeding, *shunts))
        ]
        self._trees: dict[bytes, Tree] = {}

    def at(self, admittance: Admittance) -> Tree:
        """With the taps and capacitors of one power flow, whose entries come first."""
        ends = np.cumsum([0, *(element.siemens.size for element in self._controlled)])
        key = admittance.siemens[: ends[-1]].tobytes()
        if key not in self._trees:
            now = {
                element.name: admittance.siemens[start:stop].reshape(element.siemens.shape)
                for element, start, stop in zip(self._controlled, ends, ends[1:], strict=False)
            }
            self._trees = dict(list(self._trees.items())[-100:])
            self._trees[key] = tree = deepcopy(self.tree)
            for place in self._moving:
                self._reduce(tree, place, now)
        return self._trees[key]

    def _nominal_voltages(self, volts: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """1 pu across each voltmeter, at the nearest of a bus's proper angles; and at each node."""
        meters = self.network.voltmeters
        across = volts[meters.plus] - volts[meters.minus]
        nominal_v, node_v = np.zeros_like(across), np.zeros_like(volts)
        for here in self._meters_at.values():
            sixths = np.round(np.angle(across[here] / across[here[0]]) / (np.pi / 3))
            nominal_v[here] = meters.base_v[here] * np.exp(1j * np.pi / 3 * sixths)
            plus = meters.plus[here]
            incidence = np.eye(len(here)) - (meters.minus[here][:, None] == plus)
            node_v[plus] = np.linalg.pinv(incidence) @ nominal_v[here]
        return nominal_v, node_v

    def _grow(self, groups: dict[frozenset[int], list[Element]], sources: list[Element]) -> None:
        touching = defaultdict(list)
        for buses in groups:
            for bus in buses:
                touching[bus].append(buses)
        order, parent, used = [self.network.source_bus], [-1], set()
        self.feeding, self.place = [sources], np.full(len(self.network.buses.name), -1)
        self.place[order[0]] = 0
        for place, bus in enumerate(order):
            for buses in (buses for buses in touching[bus] if buses not in used):
                used.add(buses)
                for child in sorted(buses - {bus}):
                    if self.place[child] >= 0:
                        raise FeederError(
                            f"{self.network.name} is meshed: {groups[buses][0].name} closes a "
                            f"loop, and a balanced equivalent must be radial. {_REMEDY}, or open "
                            "the loop in feeder.edits."
                        )
                    self.place[child] = len(order)
                    order.append(child)
                    parent.append(place)
                    self.feeding.append(groups[buses])
        if apart := [bus for bus in self._meters_at if self.place[bus] < 0]:
            raise FeederError(
                f"Bus {self.network.buses.name[apart[0]]} is live, but no branch joins it to the "
                f"source, so there is no balanced equivalent. {_REMEDY}."
            )
        self.bus, self.parent = np.array(order), np.array(parent)

    def _reduce(self, tree: Tree, place: int, now: dict[str, ComplexArray]) -> None:
        """Fill in a place's entries. `now` has the admittances that differ from the surveyed."""
        feeding, meters = self.feeding[place], self.network.voltmeters
        parent_bus = self.bus[self.parent[place]] if place else -1
        idle_v, impedance, nodes, charging_kva = self._unloaded(feeding, parent_bus, now)
        here = [m for m in self._meters_at[self.bus[place]] if meters.plus[m] in nodes]
        ports = (meters.plus[here][:, None] == nodes) * 1.0 - (meters.minus[here][:, None] == nodes)
        drawn_a = np.conj(1e3 / max(len(here), 1) / self._nominal_v[here]) @ ports
        if any(element.rated_kv for element in feeding) and place and here:
            ratio = np.sqrt(np.mean(np.abs(ports @ idle_v / meters.base_v[here]) ** 2))
        else:
            base_kv = self.network.buses.base_kv
            ratio = base_kv[parent_bus] / base_kv[self.bus[place]] if place else 1.0
        tree.ratio[place], tree.charging_kva[place] = ratio, charging_kva
        tree.impedance[place] = drawn_a.conj() @ impedance @ drawn_a / 1e3
        tree.shunt_kva[place] = self._unloaded(self.shunts[place], self.bus[place], now)[3]
        drop_v = dict(zip(nodes.tolist(), -impedance @ drawn_a, strict=True))
        ammeters = self.network.ammeters
        for element in feeding if place else ():
            own, siemens = self._ammeters[element.name], now.get(element.name, element.siemens)
            amps = np.abs(siemens @ [drop_v.get(n, 0) for n in element.nodes.ravel().tolist()])
            at_ends = (
                amps[ammeters.conductor[own] - element.first_conductor] / ammeters.rating_a[own]
            )
            self.ammeter_place[own] = place
            tree.loading_per_kva[own] = 100 * at_ends.max(axis=1, initial=0)

    def _unloaded(
        self, elements: Sequence[Element], bus: int, now: dict[str, ComplexArray]
    ) -> tuple[ComplexArray, ComplexArray, np.ndarray, complex]:
        """With `bus` at 1 pu: the other nodes' voltages, impedances and numbers, and the kVA."""
        nodes = np.unique([node for element in elements for node in element.nodes.flat if node])
        nodes, siemens = nodes.astype(int), np.zeros((len(nodes), len(nodes)), dtype=complex)
        for element in elements:
            onto = element.nodes.ravel()[:, None] == nodes
            siemens += onto.T @ now.get(element.name, element.siemens) @ onto
        held = self.node_bus[nodes] == bus
        impedance = np.linalg.pinv(siemens[np.ix_(~held, ~held)], rcond=1e-12)
        volts = self._node_v[nodes] * held
        volts[~held] = -impedance @ (siemens[~held] @ volts)
        kva = complex(volts[held] @ np.conj(siemens[held] @ volts)) / 1e3
        return volts[~held], impedance, nodes[~held], kva


def _is_open(element: Element) -> bool:
    width = element.nodes.shape[1]
    joins = len(set(element.buses)) > 1
    return joins and np.abs(element.siemens[:width, width:]).max() < _OPEN_SIEMENS
