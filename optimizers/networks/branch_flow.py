"""The `branch-flow` network model: the paper's cone program, on the balanced equivalent.

It starts as the paper states it, and is tightened in two ways when its plans show the need. If the
relaxation invents losses, the flows take their current from the tangent at the last rehearsal,
and the cone serves only the cost and the ampacity. If OpenDSS finds a limit broken, each limit
moves by the difference between OpenDSS and the model at that rehearsal.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dss_models.network.equivalent import Equivalent
from dss_models.network.readings import OperatingPoint, Readings
from optimizers.modelling.affine import Affine, Cost, cone, joined
from optimizers.modelling.blocks import Block
from optimizers.networks.base import (
    BINDS_WITHIN,
    FIRM_MARGIN,
    LEAST_LOSS_PRICE_PER_KWH,
    Injections,
    ModelPrediction,
    NetworkModel,
    NetworkTerms,
    Prices,
    widening,
)
from optimizers.networks.radial import Flow, Radial
from scenarios.arrays import FloatArray

_EXACT_WITHIN = 1e-4  # of the loads' nameplate: invented losses below this are rounding
# A branch with no resistance has no cost to hold its current on the cone, so it gets a token one.
_LEAST_R_PER_X, _LEAST_COST = 0.05, 1e-5
_BEYOND_REACH = 3.0  # times all that lies downstream: such an ampacity only spoils the scaling


class BranchFlow(NetworkModel):
    def __init__(self, equivalent: Equivalent, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.equivalent = equivalent
        self.meter_place = equivalent.place[self.network.voltmeters.bus]
        self.site_place = equivalent.place[self.network.sites.bus[self.sites]]
        self.inexact = self.corrected = False
        self.cone_gap_kva = np.zeros(len(self.price_per_kwh))
        self._margin = np.full(self.limits.high.shape, FIRM_MARGIN)
        self._last: _Program | None = None

    @cached_property
    def size_kva(self) -> FloatArray:
        """About the most that each branch carries: the unit that keeps its cone well scaled."""
        size = np.abs(self.radial.load_kva) + np.abs(self.radial.shunt_kva)
        size = size.reshape(len(self.points), -1).max(axis=0)
        np.add.at(size, self.site_place, self.connected_kw)
        for place in range(len(size) - 1, 0, -1):
            size[self.equivalent.parent[place]] += size[place]
        return np.tile(np.maximum(size, max(1e-4 * size[0], 1e-3)), len(self.points))

    def observe(self, points: Sequence[OperatingPoint], surprised: bool = False) -> None:
        super().observe(points)
        self.radial = Radial.of(self.equivalent, points)
        self.trial_cost = self.radial.solve()
        readings = Readings.stack([point.readings for point in points])
        severity = self.limits.severity(readings)
        was_inexact = self.inexact
        if self._last is not None and self._last.is_solved:
            prediction = self._last.prediction()
            self.cone_gap_kva, self.inexact = prediction.cone_gap_kva, prediction.inexact
        explained = self.inexact and not was_inexact  # by the losses that it invented
        if self.corrected and surprised and not explained:
            self._margin += widening(severity)
        elif not self.corrected and (
            self.cautious or (self._misjudged(severity) and not explained)
        ):
            self.corrected, self._margin[:] = True, self.limits.quantities.back_off
        error = readings.quantities - self.quantities(self.trial_cost) if self.corrected else 0
        margin = self._margin * self.limits.quantities.scale
        self.low, self.high = self.limits.low - error + margin, self.limits.high - error - margin
        self.margin = self._margin.max()

    def _misjudged(self, severity: FloatArray) -> bool:
        """Whether the last plan was wrong about a limit, or could not keep one."""
        return self._last is not None and (severity.max() > 0 or self._last.worst() > 0)

    def quantities(self, flow: Flow) -> FloatArray:
        """What the model takes each of OpenDSS's readings to be, as [step, gauge]."""
        radial, equivalent, steps = self.radial, self.equivalent, len(self.points)
        l2 = radial.current_squared(flow)
        supplied = (flow.p + 1j * flow.q - radial.impedance * l2).reshape(steps, -1)[:, :1]
        current = np.sqrt(l2).reshape(steps, -1)[:, equivalent.ammeter_place]
        v_pu = np.sqrt(flow.v).reshape(steps, -1)[:, self.meter_place]
        return np.hstack([v_pu, current * radial.loading_per_kva, supplied.real, supplied.imag])

    def terms(self, injections: Injections) -> NetworkTerms:
        self._last = program = _Program(self, injections)
        blocks = [program.buses, program.branches, program.source]
        return NetworkTerms(
            blocks,
            program.cost,
            program.penalty,
            program.worst,
            program.binds,
            program.prices,
            program.prediction,
        )


class _Program:
    """One round's variables and constraints."""

    def __init__(self, model: BranchFlow, injections: Injections) -> None:
        self._model, self._radial, self._size = model, model.radial, model.size_kva
        self._corrected, self._earlier_gap = model.corrected, model.cone_gap_kva
        self._on_tangent, self._steps = model.inexact, len(model.points)
        radial, size, equivalent = self._radial, self._size, model.equivalent
        self.buses = Block([model.network.buses.name[bus] for bus in equivalent.bus])
        self.branches = Block([feeding[0].name for feeding in equivalent.feeding])
        self.source = Block(["kw", "kvar"])
        self._entries = entries = np.divmod(np.arange(size.size), len(equivalent.bus))
        self._limits: list[_Limit] = []

        p, q, l2 = (self.branches.vector(name, *entries) for name in ("p", "q", "l"))
        self._l2 = size**2 * l2
        self._flow = flow = Flow(size * p, size * q, self.buses.vector("v", *entries))
        carried = self._l2
        if self._on_tangent:
            matrix, constant = radial.tangent(model.trial_cost)
            carried = matrix @ joined(flow) + constant
        self._power_flow(injections, carried)
        sending = radial.sending_v(flow)
        constraint = cone(l2 + sending, 2 * p, 2 * q, l2 - sending)
        self.branches.add("current_cone", constraint, *entries)  # P² + Q² <= v l

        z, root = radial.impedance, entries[1] == 0
        supplied = [flow.p - z.real * carried, flow.q - z.imag * carried]
        self._voltage_limits()
        self._ampacities(l2)
        self._substation_limits([power[root] for power in supplied])

        price = model.price_per_kwh[entries[0]]
        loss_price = np.maximum(price + model.loss_cost_per_kwh, LEAST_LOSS_PRICE_PER_KWH)
        losses = z.real * ~root * carried + radial.shunt_kva.real * flow.v
        hourly = price * root * supplied[0] + model.loss_cost_per_kwh * losses
        if self._on_tangent:
            hourly += loss_price * z.real * ~root * (self._l2 - carried)
        self.cost = Cost(model.step_h * hourly.sum())
        lacking = np.maximum(_LEAST_R_PER_X * np.abs(z) - z.real * ~root, 0)
        token = model.step_h * (loss_price * lacking * size**2 + _LEAST_COST) * l2
        self._excess, self._margin = joined([limit.excess for limit in self._limits]), model.margin
        self.penalty = model.excess_penalty(self._excess) + self._caution(injections) + token.sum()

    def _power_flow(self, injections: Injections, carried: Affine) -> None:
        model, radial, flow, per_size = self._model, self._radial, self._flow, 1 / self._size
        place = model.equivalent.place[model.network.sites.bus[injections.sites]]
        places = len(self.buses.element_names)
        kw, kvar = (
            each.added_up(place, places).reshape(-1) for each in (injections.p, injections.q)
        )
        self._balances = [
            self.buses.add(name, per_size * miss == 0, *self._entries)
            for name, miss in (
                ("real_balance", radial.real_balance(flow, carried, kw)),
                ("reactive_balance", radial.reactive_balance(flow, carried, kvar)),
            )
        ]
        self.branches.add("voltage_drop", radial.voltage_drop(flow, carried) == 0, *self._entries)

    def _voltage_limits(self) -> None:
        """v_min² <= v <= v_max². A bus has one voltage, and each of its phases a limit."""
        model, part = self._model, self._model.limits.quantities.voltage
        self._voltage = []
        for name, sign, limit in (("v_max", 1, model.high), ("v_min", -1, model.low)):
            bound = sign * self._by_place(sign * limit[:, part], model.meter_place, model.corrected)
            per_unit = sign / (2 * model.limits.quantities.scale[0])
            self._voltage.append(self._at_most(self.buses, name, self._flow.v, bound**2, per_unit))

    def _ampacities(self, l2: Affine) -> None:
        """l <= ampacity², for lines and transformers alike."""
        model, equivalent = self._model, self._model.equivalent
        percent, per_kva = (
            model.high[:, model.limits.quantities.loading],
            self._radial.loading_per_kva,
        )
        most = np.where(per_kva > 0, np.maximum(percent, 1) / np.maximum(per_kva, 1e-30), np.inf)
        bound = (self._by_place(most, equivalent.ammeter_place, True) / self._size) ** 2
        bound[bound > _BEYOND_REACH**2] = np.inf
        self._current = self._at_most(self.branches, "ampacity", l2, bound, 100 / (2 * bound))

    def _substation_limits(self, supplied: list[Affine]) -> None:
        model, part = self._model, self._model.limits.quantities.source
        power = joined([part.reshape(-1, 1) for part in supplied], 1).reshape(-1)
        per_unit = 1 / model.limits.quantities.scale[-1]
        self._substation = [
            self._at_most(self.source, name, power, limit[:, part].ravel(), sign * per_unit)
            for name, sign, limit in (("import", 1, model.high), ("export", -1, model.low))
        ]

    def _by_place(self, limits: FloatArray, place: Any, tightest: bool) -> FloatArray:
        """Upper limits of gauges as those of their places. Their phases' limits can differ."""
        found = np.full((len(self.buses.element_names), self._steps), np.nan)
        (np.fmin if tightest else np.fmax).at(found, place, limits.T)
        return np.where(np.isnan(found), np.inf, found).T.ravel()

    def _at_most(
        self, block: Block, name: str, value: Affine, bound: FloatArray, per_unit: Any
    ) -> "_Limit":
        self._limits.append(_Limit(block, name, value, bound, per_unit))
        return self._limits[-1]

    def _caution(self, injections: Injections) -> Cost:
        now = np.array([point.site_kva[injections.sites] for point in self._model.points])
        reach = np.hstack([injections.p_range_kw, injections.q_range_kvar])
        change = joined([injections.p - now.real, injections.q - now.imag], axis=1)
        return self._model.caution(change[reach > 0], reach[reach > 0])

    @property
    def is_solved(self) -> bool:
        return self.buses.variables[0].item.value is not None

    def worst(self) -> float:
        return (
            float(np.max(self._excess.value - self._margin, initial=0)) if self.is_solved else 0.0
        )

    def binds(self) -> bool:
        return any((limit.beyond.value > -BINDS_WITHIN).any() for limit in self._limits)

    def _solved(self) -> Flow:
        return Flow(*(part.value for part in self._flow))

    def prediction(self) -> ModelPrediction:
        flow, radial = self._solved(), self._radial
        invented = np.abs(radial.impedance) * (self._l2.value - radial.current_squared(flow))
        gap_kva = np.maximum(invented, 0).reshape(self._steps, -1).sum(axis=1)
        nameplate_kw = max(self._model.network.nameplate_kw.sum(), 1.0)
        resistance = radial.impedance.real * (self._entries[1] > 0)
        losses_kw = resistance * self._l2.value + radial.shunt_kva.real * flow.v
        return ModelPrediction(
            voltage_pu=np.sqrt(np.abs(flow.v)).reshape(self._steps, -1)[:, self._model.meter_place],
            losses_kw=losses_kw.reshape(self._steps, -1).sum(axis=1),
            cone_gap_kva=self._earlier_gap if self._on_tangent else gap_kva,
            inexact=self._on_tangent or bool(gap_kva.max() > _EXACT_WITHIN * nameplate_kw),
            corrected=self._corrected,
        )

    def prices(self) -> Prices:
        """The balances' duals. The limits' duals, through the power flow, give their parts."""
        model, radial, flow, size = self._model, self._radial, self._solved(), self._size
        tangent, zeros = radial.tangent(flow)[0], np.zeros(len(size))
        supply = np.zeros((2, len(size)))
        by_power = sum(limit.duals() for limit in self._substation)
        supply[:, self._entries[1] == 0] = np.reshape(by_power, (-1, 2)).T
        by_current = self._current.duals() / size**2
        by_current -= supply[0] * radial.impedance.real + supply[1] * radial.impedance.imag
        congestion = by_current @ tangent + np.concatenate([*supply, zeros])
        voltage = np.concatenate([zeros, zeros, sum(limit.duals() for limit in self._voltage)])
        whole = np.array([-balance.dual / size for balance in self._balances])
        found = np.stack([whole, *radial.by_demand(flow, np.stack([congestion, voltage]))])
        found = found.reshape(3, 2, self._steps, -1)[..., model.site_place] / model.step_h
        parts = model.wholesale_parts()
        parts[:, 1:] = found.transpose(2, 0, 1, 3)
        parts[:, 1] -= parts[:, 0] + parts[:, 2] + parts[:, 3]
        cleared = np.ones(self._steps, dtype=bool)
        for limit in self._limits:
            cleared[limit.step[limit.excess.value > FIRM_MARGIN / 10]] = False
        return Prices(model.sites, parts, cleared)


class _Limit:
    """per_unit (value - bound) <= excess, where the bound is finite."""

    def __init__(
        self, block: Block, name: str, value: Affine, bound: FloatArray, per_unit: Any
    ) -> None:
        self._limited = limited = np.isfinite(bound)
        weight = np.broadcast_to(per_unit, bound.shape)[limited]
        self.step, thing = np.divmod(np.flatnonzero(limited), len(block.element_names))
        self.excess = block.vector(f"{name}_excess", self.step, thing, nonneg=True)
        self.beyond, self._sign = weight * (value[limited] - bound[limited]), np.sign(weight)
        # In the value's own unit, so that neither side has large numbers.
        constraint = 1 / np.abs(weight) * (self.beyond - self.excess) <= 0
        self._constraint = block.add(name, constraint, self.step, thing)

    def duals(self) -> FloatArray:
        """What one more unit of each limited value costs."""
        found = np.zeros(len(self._limited))
        found[self._limited] = self._sign * self._constraint.dual
        return found
