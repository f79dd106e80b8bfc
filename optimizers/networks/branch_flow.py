"""The `branch-flow` network model: the paper's cone program, on the balanced equivalent.

`radial.py` has the equations, and defines their symbols and the term *place*. The model starts as
the paper states it, and is tightened in two ways when its schedules show the need:

- The relaxation is *inexact* if l exceeds (P² + Q²) / v, which adds spurious losses. The power flow
  then takes l from its tangent at the last trial power flow, and the cone serves only the cost and
  the ampacity.
- If OpenDSS finds a limit broken, the limits are *corrected*. Each is shifted by the difference
  between OpenDSS and the model in the last trial power flow.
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
    extra_margin,
)
from optimizers.networks.radial import Flow, Radial
from scenarios.arrays import FloatArray

# Spurious losses below this share of the loads' nameplate kW are the solver's rounding.
_EXACT_WITHIN = 1e-4
# Only the cost of losses makes a cone tight, and a branch with no resistance has none. So each
# branch is priced as if its R were at least this share of |Z|, plus a tiny cost for its current.
_LEAST_R_PER_X, _LEAST_COST = 0.05, 1e-5
# An ampacity above this multiple of all the power downstream is left out. It cannot bind, and would
# only spoil the program's scaling.
_UNREACHABLE_AMPACITY = 3.0
# An excess of current is counted in per cent of the corrected ampacity, but of no less than this
# share of the real one. Under a heavy overload the correction can take an ampacity to almost 0, and
# the excess would then be in millions, on which every solver fails.
_LEAST_AMPACITY_SHARE = 0.5


class BranchFlow(NetworkModel):
    """The branch-flow model, which remembers from round to round how it has been tightened.

    The arguments after `equivalent` are those of `NetworkModel`.
    """

    def __init__(self, equivalent: Equivalent, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.equivalent = equivalent
        self.meter_place = equivalent.place[self.network.voltmeters.bus]
        self.site_place = equivalent.place[self.network.sites.bus[self.sites]]
        self.inexact = self.corrected = False
        self.cone_gap_kva = np.zeros(len(self.price_per_kwh))
        self._margin = np.full(self.limits.high.shape, FIRM_MARGIN)
        self._last_program: _Program | None = None

    @cached_property
    def size_kva(self) -> FloatArray:
        """Roughly the most that each branch carries. In this unit, its cone is well scaled."""
        size = np.abs(self.radial.load_kva) + np.abs(self.radial.shunt_kva)
        size = size.reshape(len(self.points), -1).max(axis=0)
        np.add.at(size, self.site_place, self.connected_kw)
        for place in range(len(size) - 1, 0, -1):
            size[self.equivalent.parent[place]] += size[place]
        return np.tile(np.maximum(size, max(1e-4 * size[0], 1e-3)), len(self.points))

    def observe(self, points: Sequence[OperatingPoint], widen_margins: bool = False) -> None:
        """Update the equations and limits from a trial power flow, and tighten them if needed."""
        super().observe(points)
        self.radial = Radial.of(self.equivalent, points)
        self.trial_flow = self.radial.solve()  # the model's Flow at the trial power flow
        readings = Readings.stack([point.readings for point in points])
        severity = self.limits.severity(readings)
        was_inexact = self.inexact
        if self._last_program is not None and self._last_program.is_solved:
            prediction = self._last_program.prediction()
            self.cone_gap_kva, self.inexact = prediction.cone_gap_kva, prediction.inexact
        # If the relaxation has just proved inexact, its spurious losses may explain a broken limit.
        # The limits are then left alone, to see whether linearising the current is enough.
        newly_inexact = self.inexact and not was_inexact
        if self.corrected and widen_margins and not newly_inexact:
            self._margin += extra_margin(severity)
        elif not self.corrected and (
            self.cautious or (self._missed_a_limit(severity) and not newly_inexact)
        ):
            self.corrected, self._margin[:] = True, self.limits.quantities.back_off
        error = readings.quantities - self.quantities(self.trial_flow) if self.corrected else 0
        margin = self._margin * self.limits.quantities.scale
        self.low, self.high = self.limits.low - error + margin, self.limits.high - error - margin
        self.margin = self._margin.max()

    def _missed_a_limit(self, severity: FloatArray) -> bool:
        """Return whether the last schedule broke a limit, either in OpenDSS or in the model."""
        return self._last_program is not None and (
            severity.max() > 0 or self._last_program.worst_excess() > 0
        )

    def quantities(self, flow: Flow) -> FloatArray:
        """Return the model's value of each monitored quantity for a flow, as [step, quantity]."""
        radial, equivalent, steps = self.radial, self.equivalent, len(self.points)
        l2 = radial.current_squared(flow)
        supplied = (flow.p + 1j * flow.q - radial.impedance * l2).reshape(steps, -1)[:, :1]
        current = np.sqrt(l2).reshape(steps, -1)[:, equivalent.ammeter_place]
        v_pu = np.sqrt(flow.v).reshape(steps, -1)[:, self.meter_place]
        return np.hstack([v_pu, current * radial.loading_per_kva, supplied.real, supplied.imag])

    def terms(self, injections: Injections) -> NetworkTerms:
        self._last_program = program = _Program(self, injections)
        blocks = [program.buses, program.branches, program.source]
        return NetworkTerms(
            blocks,
            program.cost,
            program.penalty,
            program.worst_excess,
            program.binds,
            program.prices,
            program.prediction,
        )


class _Program:
    """The variables, constraints and costs of the branch-flow model in one round.

    The variables p and q are in units of each branch's `size_kva`, and l is in its square.
    """

    def __init__(self, model: BranchFlow, injections: Injections) -> None:
        self._model, self._radial, self._size = model, model.radial, model.size_kva
        self._corrected, self._earlier_gap = model.corrected, model.cone_gap_kva
        self._linearised, self._steps = model.inexact, len(model.points)
        radial, size, equivalent = self._radial, self._size, model.equivalent
        self.buses = Block([model.network.buses.name[bus] for bus in equivalent.bus])
        self.branches = Block([feeding[0].name for feeding in equivalent.feeding])
        self.source = Block(["kw", "kvar"])
        self._entries = entries = np.divmod(np.arange(size.size), len(equivalent.bus))
        self._limits: list[_Limit] = []

        p, q, l2 = (self.branches.vector(name, *entries) for name in ("p", "q", "l"))
        self._l2 = size**2 * l2
        self._flow = flow = Flow(size * p, size * q, self.buses.vector("v", *entries))
        # The power flow uses the cone's l until the relaxation proves inexact, and then a tangent.
        l2_in_flows = self._l2
        if self._linearised:
            matrix, constant = radial.tangent(model.trial_flow)
            l2_in_flows = matrix @ joined(flow) + constant
        self._power_flow(injections, l2_in_flows)
        sending = radial.sending_v(flow)
        constraint = cone(l2 + sending, 2 * p, 2 * q, l2 - sending)
        self.branches.add("current_cone", constraint, *entries)  # P² + Q² <= v l

        z, root = radial.impedance, entries[1] == 0
        supplied = [flow.p - z.real * l2_in_flows, flow.q - z.imag * l2_in_flows]
        self._voltage_limits()
        self._ampacities(l2)
        self._substation_limits([power[root] for power in supplied])

        price = model.price_per_kwh[entries[0]]
        loss_price = np.maximum(price + model.loss_cost_per_kwh, LEAST_LOSS_PRICE_PER_KWH)
        losses = z.real * ~root * l2_in_flows + radial.shunt_kva.real * flow.v
        hourly = price * root * supplied[0] + model.loss_cost_per_kwh * losses
        if self._linearised:
            hourly += loss_price * z.real * ~root * (self._l2 - l2_in_flows)
        self.cost = Cost(model.step_h * hourly.sum())
        added_resistance = np.maximum(_LEAST_R_PER_X * np.abs(z) - z.real * ~root, 0)
        token_cost = model.step_h * (loss_price * added_resistance * size**2 + _LEAST_COST) * l2
        self._excess, self._margin = joined([limit.excess for limit in self._limits]), model.margin
        self.penalty = (
            model.excess_penalty(self._excess)
            + self._movement_penalty(injections)
            + token_cost.sum()
        )

    def _power_flow(self, injections: Injections, l2_in_flows: Affine) -> None:
        """Add the real and reactive balance of each bus, and the voltage drop of each branch."""
        model, radial, flow, per_size = self._model, self._radial, self._flow, 1 / self._size
        place = model.equivalent.place[model.network.sites.bus[injections.sites]]
        places = len(self.buses.element_names)
        kw, kvar = (
            each.added_up(place, places).reshape(-1) for each in (injections.p, injections.q)
        )
        self._balances = [
            self.buses.add(name, per_size * residual == 0, *self._entries)
            for name, residual in (
                ("real_balance", radial.real_balance(flow, l2_in_flows, kw)),
                ("reactive_balance", radial.reactive_balance(flow, l2_in_flows, kvar)),
            )
        ]
        self.branches.add(
            "voltage_drop", radial.voltage_drop(flow, l2_in_flows) == 0, *self._entries
        )

    def _voltage_limits(self) -> None:
        """v_min² <= v <= v_max², where v is a bus's voltage squared.

        A bus has one voltage here, but a limit for each phase. The loosest of those applies until
        the limits are corrected, and the tightest from then on.
        """
        model, part = self._model, self._model.limits.quantities.voltage
        self._voltage = []
        for name, sign, limit in (("v_max", 1, model.high), ("v_min", -1, model.low)):
            bound = sign * self._by_place(sign * limit[:, part], model.meter_place, model.corrected)
            per_unit = sign / (2 * model.limits.quantities.scale[0])
            self._voltage.append(self._at_most(self.buses, name, self._flow.v, bound**2, per_unit))

    def _ampacities(self, l2: Affine) -> None:
        """l <= ampacity², where l is the squared current of a line or a transformer."""
        model, equivalent = self._model, self._model.equivalent
        part, per_kva = model.limits.quantities.loading, self._radial.loading_per_kva

        def l2_at(percent: FloatArray) -> FloatArray:
            kva = np.where(per_kva > 0, np.maximum(percent, 1) / np.maximum(per_kva, 1e-30), np.inf)
            return (self._by_place(kva, equivalent.ammeter_place, True) / self._size) ** 2

        bound = l2_at(model.high[:, part])
        bound[bound > _UNREACHABLE_AMPACITY**2] = np.inf
        unit = np.maximum(bound, l2_at(_LEAST_AMPACITY_SHARE * model.limits.high[:, part]))
        self._current = self._at_most(self.branches, "ampacity", l2, bound, 100 / (2 * unit))

    def _substation_limits(self, supplied: list[Affine]) -> None:
        """low <= supplied <= high, for the kW and for the kvar that the source supplies."""
        model, part = self._model, self._model.limits.quantities.source
        power = joined([part.reshape(-1, 1) for part in supplied], 1).reshape(-1)
        per_unit = 1 / model.limits.quantities.scale[-1]
        self._substation = [
            self._at_most(self.source, name, power, limit[:, part].ravel(), sign * per_unit)
            for name, sign, limit in (("import", 1, model.high), ("export", -1, model.low))
        ]

    def _by_place(self, limits: FloatArray, place: Any, tightest: bool) -> FloatArray:
        """Turn upper limits as [step, meter] into a vector over steps and places.

        `place` gives each meter's place. A place takes the tightest or the loosest limit of its
        meters, and infinity if it has none.
        """
        found = np.full((len(self.buses.element_names), self._steps), np.nan)
        (np.fmin if tightest else np.fmax).at(found, place, limits.T)
        return np.where(np.isnan(found), np.inf, found).T.ravel()

    def _at_most(
        self, block: Block, name: str, value: Affine, bound: FloatArray, per_unit: Any
    ) -> "_Limit":
        """Add and return the elastic limit value <= bound."""
        self._limits.append(_Limit(block, name, value, bound, per_unit))
        return self._limits[-1]

    def _movement_penalty(self, injections: Injections) -> Cost:
        trial_kva = np.array([point.site_kva[injections.sites] for point in self._model.points])
        range_kva = np.hstack([injections.p_range_kw, injections.q_range_kvar])
        change = joined([injections.p - trial_kva.real, injections.q - trial_kva.imag], axis=1)
        return self._model.movement_penalty(change[range_kva > 0], range_kva[range_kva > 0])

    @property
    def is_solved(self) -> bool:
        return self.buses.variables[0].item.value is not None

    def worst_excess(self) -> float:
        """Return the largest excess beyond the margin, or 0 if the program is not solved."""
        return (
            float(np.max(self._excess.value - self._margin, initial=0)) if self.is_solved else 0.0
        )

    def binds(self) -> bool:
        return any((limit.violation.value > -BINDS_WITHIN).any() for limit in self._limits)

    def _solved_flow(self) -> Flow:
        return Flow(*(part.value for part in self._flow))

    def prediction(self) -> ModelPrediction:
        """Return the solved voltages and losses, and whether the relaxation was exact."""
        flow, radial = self._solved_flow(), self._radial
        spurious_kva = np.abs(radial.impedance) * (self._l2.value - radial.current_squared(flow))
        gap_kva = np.maximum(spurious_kva, 0).reshape(self._steps, -1).sum(axis=1)
        nameplate_kw = max(self._model.network.nameplate_kw.sum(), 1.0)
        resistance = radial.impedance.real * (self._entries[1] > 0)
        losses_kw = resistance * self._l2.value + radial.shunt_kva.real * flow.v
        return ModelPrediction(
            voltage_pu=np.sqrt(np.abs(flow.v)).reshape(self._steps, -1)[:, self._model.meter_place],
            losses_kw=losses_kw.reshape(self._steps, -1).sum(axis=1),
            cone_gap_kva=self._earlier_gap if self._linearised else gap_kva,
            inexact=self._linearised or bool(gap_kva.max() > _EXACT_WITHIN * nameplate_kw),
            corrected=self._corrected,
        )

    def prices(self) -> Prices:
        """Return the sites' prices, which are the duals of the power balances.

        The congestion and voltage parts are the duals of those limits, times the sensitivity of
        each limited value to demand at the site.
        """
        model, radial, flow, size = self._model, self._radial, self._solved_flow(), self._size
        tangent, zeros = radial.tangent(flow)[0], np.zeros(len(size))
        supply = np.zeros((2, len(size)))
        # Find the gradient of the limits' cost with respect to [P, Q, v], and then to demand.
        by_power = sum(limit.duals() for limit in self._substation)
        supply[:, self._entries[1] == 0] = np.reshape(by_power, (-1, 2)).T
        by_current = self._current.duals() / size**2
        by_current -= supply[0] * radial.impedance.real + supply[1] * radial.impedance.imag
        congestion = by_current @ tangent + np.concatenate([*supply, zeros])
        voltage = np.concatenate([zeros, zeros, sum(limit.duals() for limit in self._voltage)])
        total = np.array([-balance.dual / size for balance in self._balances])
        found = np.stack([total, *radial.demand_gradients(flow, np.stack([congestion, voltage]))])
        found = found.reshape(3, 2, self._steps, -1)[..., model.site_place] / model.step_h
        parts = model.wholesale_parts()
        parts[:, 1:] = found.transpose(2, 0, 1, 3)
        # The loss part is what the energy, congestion and voltage parts leave of the total.
        parts[:, 1] -= parts[:, 0] + parts[:, 2] + parts[:, 3]
        cleared = np.ones(self._steps, dtype=bool)
        for limit in self._limits:
            cleared[limit.step[limit.excess.value > FIRM_MARGIN / 10]] = False
        return Prices(model.sites, parts, cleared)


class _Limit:
    """An elastic limit: per_unit (value - bound) <= excess, wherever the bound is finite.

    `per_unit` converts the value to the scale of an excess, and is negative for a lower limit.
    """

    def __init__(
        self, block: Block, name: str, value: Affine, bound: FloatArray, per_unit: Any
    ) -> None:
        self._limited = limited = np.isfinite(bound)
        weight = np.broadcast_to(per_unit, bound.shape)[limited]
        self.step, element = np.divmod(np.flatnonzero(limited), len(block.element_names))
        self.excess = block.vector(f"{name}_excess", self.step, element, nonneg=True)
        self.violation, self._sign = weight * (value[limited] - bound[limited]), np.sign(weight)
        # The row is written in the value's own unit, so that neither side has large numbers.
        constraint = 1 / np.abs(weight) * (self.violation - self.excess) <= 0
        self._constraint = block.add(name, constraint, self.step, element)

    def duals(self) -> FloatArray:
        """Return the marginal cost of each value, which is 0 where the value has no limit."""
        found = np.zeros(len(self._limited))
        found[self._limited] = self._sign * self._constraint.dual
        return found
