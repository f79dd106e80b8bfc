"""Reduce a radial feeder to its balanced equivalent, with one voltage for each bus.

A branch's impedance is the one seen by a load that is shared equally among the phases that the
branch feeds. For a three-phase line, that is the positive-sequence impedance. For a single-phase
line, it is three times the line's impedance. Both therefore keep their voltage drop and their
losses. Quantities are per unit of each bus's voltage base and of 1 kVA.

The live buses are numbered outwards from the source, and a bus's number is called its `place`. The
source's bus is place 0, and every other bus comes after its parent. A branch has the place of the
bus that it feeds.
"""

from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from dss_models.errors import FeederError
from dss_models.network.elements import Element
from dss_models.network.model import Admittance, ComplexArray, FloatArray, Names, Network

# A branch with less admittance than this between its terminals is an open switch. It corresponds to
# a gigaohm, which is far above the impedance of any closed branch.
_OPEN_SIEMENS = 1e-9
_REMEDY = 'Keep dispatch.network = "three-phase" and feeder.balanced = false, which suit any feeder'


@dataclass(frozen=True)
class Tree:
    """The parameters of the equivalent, for one state of the taps and capacitors.

    The branch into each place is an ideal transformer at the parent's end, followed by an
    impedance. The arrays have one entry for each place, except for `loading_per_kva`.
    """

    ratio: FloatArray
    impedance: ComplexArray
    charging_kva: ComplexArray  # what the branch draws from its parent with no load, at 1 pu
    shunt_kva: ComplexArray  # what the place's capacitors and reactors draw at 1 pu
    # For each ammeter, the loading in per cent when 1 kVA flows into its place at 1 pu.
    loading_per_kva: FloatArray


class Equivalent:
    """The balanced equivalent of a radial feeder.

    `wired` holds the sources, branches and shunts. It starts with the elements named in
    `controlled`, whose admittance changes with taps and switching.

    For each place, `bus` is the index of its bus in the network, `parent` is its parent's place,
    `feeding` lists the elements that feed it, and `shunts` lists its shunts. `place` gives the
    place of each bus of the network, or -1. `tree` has the parameters of the feeder as it was
    opened.
    """

    def __init__(self, network: Network, wired: Sequence[Element], controlled: Names) -> None:
        self.network, (sites, self._ports) = network, network.whole_buses
        index = {name: bus for bus, name in enumerate(network.buses.name)}
        self.node_bus = np.array([-1, *(index[n.rpartition(".")[0]] for n in network.nodes)])
        self._ports_at: dict[int, list[int]] = defaultdict(list)
        for port, bus in enumerate(sites.bus[self._ports.site].tolist()):
            self._ports_at[bus].append(port)

        groups: dict[frozenset[int], list[Element]] = defaultdict(list)
        for element in wired:
            live = frozenset(index[bus] for bus in element.buses if index[bus] in self._ports_at)
            if element.first_conductor >= 0 and live and not _is_open(element):
                groups[live].append(element)
        sources = [element for element in wired if element.first_conductor < 0]
        if len({source.buses[0] for source in sources}) > 1:
            raise FeederError(
                f"{network.name} has several sources, and a balanced equivalent has one. {_REMEDY}."
            )
        self._build_tree(groups, sources)
        self.shunts = [groups.get(frozenset([bus]), []) for bus in self.bus.tolist()]

        self.ammeter_place = np.zeros(len(network.ammeters.branch), dtype=np.int64)
        self._ammeters: dict[str, list[int]] = defaultdict(list)
        for ammeter, branch in enumerate(network.ammeters.branch.tolist()):
            self._ammeters[network.branches.name[branch]].append(ammeter)
        impedance, charging, shunt = np.zeros((3, len(self.bus)), dtype=complex)
        loading = np.zeros(len(self.ammeter_place))
        self.tree = Tree(np.ones(len(self.bus)), impedance, charging, shunt, loading)
        for place in range(len(self.bus)):
            self._reduce_branch(self.tree, place, {})

        self._controlled = wired[: len(controlled)]
        self._controlled_places = [
            place
            for place, (feeding, shunts) in enumerate(zip(self.feeding, self.shunts, strict=True))
            if any(element.name in controlled for element in (*feeding, *shunts))
        ]
        self._cached_trees: dict[bytes, Tree] = {}

    def at(self, admittance: Admittance) -> Tree:
        """Return the parameters for the taps and capacitor states of one power flow.

        The entries of the controlled elements come first in `admittance`, and only they are read.
        """
        ends = np.cumsum([0, *(element.siemens.size for element in self._controlled)])
        key = admittance.siemens[: ends[-1]].tobytes()
        if key not in self._cached_trees:
            updated_siemens = {
                element.name: admittance.siemens[start:stop].reshape(element.siemens.shape)
                for element, start, stop in zip(self._controlled, ends, ends[1:], strict=False)
            }
            # Only the latest states are kept, because continuous taps seldom repeat a state and the
            # cache would grow without limit.
            self._cached_trees = dict(list(self._cached_trees.items())[-100:])
            self._cached_trees[key] = tree = deepcopy(self.tree)
            for place in self._controlled_places:
                self._reduce_branch(tree, place, updated_siemens)
        return self._cached_trees[key]

    def _build_tree(
        self, groups: dict[frozenset[int], list[Element]], sources: list[Element]
    ) -> None:
        """Number the live buses breadth first from the source, and check that they form a tree.

        `groups` lists the elements by the set of live buses that they connect.
        """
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
        if unreached := [bus for bus in self._ports_at if self.place[bus] < 0]:
            raise FeederError(
                f"Bus {self.network.buses.name[unreached[0]]} is live, but no branch joins it to "
                f"the source, so there is no balanced equivalent. {_REMEDY}."
            )
        self.bus, self.parent = np.array(order), np.array(parent)

    def _reduce_branch(
        self, tree: Tree, place: int, updated_siemens: dict[str, ComplexArray]
    ) -> None:
        """Calculate the entries of `tree` for one place.

        `updated_siemens` has, by element name, admittance matrices that replace the original ones.
        """
        feeding, plus, minus = self.feeding[place], self._ports.plus, self._ports.minus
        parent_bus = self.bus[self.parent[place]] if place else -1
        no_load_v, impedance, nodes, charging_kva = self._solve_no_load(
            feeding, parent_bus, updated_siemens
        )
        # A port of a corner-grounded delta may start at ground.
        fed = [p for p in self._ports_at[self.bus[place]] if (plus[p] or minus[p]) in nodes]
        ports = (plus[fed][:, None] == nodes) * 1.0 - (minus[fed][:, None] == nodes)
        nominal_v = self.network.nominal_volts[plus[fed]] - self.network.nominal_volts[minus[fed]]
        # These are the node currents of a 1 kVA load that is shared equally among the fed phases.
        drawn_a = np.conj(1e3 / max(len(fed), 1) / nominal_v) @ ports
        if any(element.rated_kv for element in feeding) and place and fed:
            ratio = np.sqrt(np.mean(np.abs(ports @ no_load_v / nominal_v) ** 2))
        else:
            base_kv = self.network.buses.base_kv
            ratio = base_kv[parent_bus] / base_kv[self.bus[place]] if place else 1.0
        tree.ratio[place], tree.charging_kva[place] = ratio, charging_kva
        tree.impedance[place] = drawn_a.conj() @ impedance @ drawn_a / 1e3
        tree.shunt_kva[place] = self._solve_no_load(
            self.shunts[place], self.bus[place], updated_siemens
        )[3]
        drop_v = dict(zip(nodes.tolist(), -impedance @ drawn_a, strict=True))
        ammeters = self.network.ammeters
        for element in feeding if place else ():
            element_ammeters, siemens = (
                self._ammeters[element.name],
                updated_siemens.get(element.name, element.siemens),
            )
            amps = np.abs(siemens @ [drop_v.get(n, 0) for n in element.nodes.ravel().tolist()])
            at_ends = (
                amps[ammeters.conductor[element_ammeters] - element.first_conductor]
                / ammeters.rating_a[element_ammeters]
            )
            self.ammeter_place[element_ammeters] = place
            tree.loading_per_kva[element_ammeters] = 100 * at_ends.max(axis=1, initial=0)

    def _solve_no_load(
        self, elements: Sequence[Element], bus: int, updated_siemens: dict[str, ComplexArray]
    ) -> tuple[ComplexArray, ComplexArray, np.ndarray, complex]:
        """Solve `elements` on their own, with `bus` held at 1 pu and no load on their other nodes.

        Return the voltages of the other nodes, the impedance matrix seen from those nodes, their
        indices, and the kVA that the elements draw from `bus`.
        """
        nodes = np.unique([node for element in elements for node in element.nodes.flat if node])
        nodes, siemens = nodes.astype(int), np.zeros((len(nodes), len(nodes)), dtype=complex)
        for element in elements:
            incidence = element.nodes.ravel()[:, None] == nodes
            siemens += incidence.T @ updated_siemens.get(element.name, element.siemens) @ incidence
        at_bus = self.node_bus[nodes] == bus
        impedance = np.linalg.pinv(siemens[np.ix_(~at_bus, ~at_bus)], rcond=1e-12)
        volts = self.network.nominal_volts[nodes] * at_bus
        volts[~at_bus] = -impedance @ (siemens[~at_bus] @ volts)
        kva = complex(volts[at_bus] @ np.conj(siemens[at_bus] @ volts)) / 1e3
        return volts[~at_bus], impedance, nodes[~at_bus], kva


def _is_open(element: Element) -> bool:
    width = element.nodes.shape[1]
    joins = len(set(element.buses)) > 1
    return joins and np.abs(element.siemens[:width, width:]).max() < _OPEN_SIEMENS
