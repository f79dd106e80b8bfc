"""What a plan is made for: a stretch of steps, the state before it, and what must hold in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Envelope, State
from scenarios.fleet import Baseline, Fleet, Schedule
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Horizon:
    steps: slice  # of the study period
    step_h: float
    price_per_kwh: FloatArray
    mean_price_per_kwh: float  # over the whole period, so that horizons add up
    solar_pu: FloatArray
    state: State
    envelope: Envelope  # the service, ending in the handover
    baseline_kw: FloatArray  # the baseline's drive, with one step more unless the period ends here
    held: Sequence[str] = ()  # kinds that keep to the baseline

    @classmethod
    def of(cls, steps: range, state: State, scenario: Scenario, baseline: Baseline) -> "Horizon":
        span, last = slice(steps.start, steps.stop), steps.stop - 1
        low, high = baseline.service.low[span].copy(), baseline.service.high[span].copy()
        low[-1] = np.maximum(low[-1], baseline.handover.low[last])
        high[-1] = np.minimum(high[-1], baseline.handover.high[last])
        return cls(
            steps=span,
            step_h=scenario.timeline.step_h,
            price_per_kwh=scenario.price_per_mwh[span] / 1e3,
            mean_price_per_kwh=float(scenario.price_per_mwh.mean()) / 1e3,
            solar_pu=scenario.solar_pu[span],
            state=state,
            envelope=Envelope(low, high),
            baseline_kw=baseline.drive_kw[steps.start : steps.stop + 1],
        )

    def __len__(self) -> int:
        return len(self.price_per_kwh)

    def of_devices(self, part: slice | IntArray) -> "Horizon":
        return replace(
            self,
            state=State(self.state.level[part], self.state.drive_kw[part]),
            envelope=Envelope(self.envelope.low[:, part], self.envelope.high[:, part]),
            baseline_kw=self.baseline_kw[:, part],
        )

    def is_served_by(self, fleet: Fleet, schedule: Schedule) -> bool:
        """Whether a schedule delivers the service, and ends where the next plan can start."""
        level = fleet.levels(range(self.steps.start, self.steps.stop), self.state, schedule)
        return bool((self.envelope.shortfall(level) < 1e-4).all())

    def in_weather(self, fleet: Fleet, rules: Schedule) -> "Horizon":
        """After a wrong forecast, no more is promised than the devices' own rules can still do."""
        level = fleet.levels(range(self.steps.start, self.steps.stop), self.state, rules)
        exposed = np.array([bool(group.weather) for group in fleet.groups for _ in group.name])
        low, high = self.envelope.low, self.envelope.high
        eased = Envelope(
            np.where(exposed, np.minimum(low, level), low),
            np.where(exposed, np.maximum(high, level), high),
        )
        rules_kw = np.vstack([rules.drive_kw, rules.drive_kw[-1:]])[: len(self.baseline_kw)]
        baseline_kw = np.where(exposed, rules_kw, self.baseline_kw)
        return replace(self, envelope=eased, baseline_kw=baseline_kw)

    def widened(self, leeway: float) -> "Horizon":
        envelope = Envelope(self.envelope.low - leeway, self.envelope.high + leeway)
        return replace(self, envelope=envelope)
