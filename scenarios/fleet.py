"""All of a study's devices side by side, with what they would do uncoordinated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.arrays import FloatArray, IntArray, Names
from scenarios.devices.base import Devices, Envelope, Order, State
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Schedule:
    """Setpoints, as [step, device]."""

    drive_kw: FloatArray
    p_kw: FloatArray  # injection positive
    q_kvar: FloatArray

    def during(self, rows: slice) -> "Schedule":
        return Schedule(self.drive_kw[rows], self.p_kw[rows], self.q_kvar[rows])

    def followed_by(self, later: "Schedule") -> "Schedule":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Schedule(*map(np.vstack, pairs))


@dataclass(frozen=True)
class PowerRange:
    """What each device can inject in one step."""

    p_min_kw: FloatArray
    p_max_kw: FloatArray
    # The sign of the drive, for a device whose injection does not show it: heating or cooling.
    drive_direction: FloatArray


@dataclass(frozen=True)
class Baseline:
    """The period under the devices' local rules. It sets the service that every case must match."""

    start: State
    drive_kw: FloatArray
    level: FloatArray
    service: Envelope
    handover: Envelope

    def before(self, step: int) -> State:
        return State(self.level[step - 1], self.drive_kw[step - 1]) if step else self.start


@dataclass(frozen=True)
class Fleet:
    """Arrays over devices run through the groups in order."""

    groups: tuple[Devices, ...]

    def parts(self) -> Iterator[tuple[Devices, slice]]:
        first = 0
        for group in self.groups:
            yield group, slice(first, first + len(group.name))
            first += len(group.name)

    def split(self, devices: IntArray) -> Iterator[tuple[Devices, IntArray]]:
        """Each group, and which of its own devices are among these."""
        for group, part in self.parts():
            yield group, devices[(part.start <= devices) & (devices < part.stop)] - part.start

    def only(self, devices: IntArray) -> "Fleet":
        return Fleet(tuple(group.only(own) for group, own in self.split(devices) if own.size))

    def under(self, forecast: Scenario) -> "Fleet":
        return Fleet(tuple(group.under(forecast) for group in self.groups))

    def without_reactive_power(self) -> "Fleet":
        def unity(group: Any) -> Devices:
            able = hasattr(group, "kvar_per_kw")
            return replace(group, kvar_per_kw=0 * group.kvar_per_kw) if able else group

        return Fleet(tuple(map(unity, self.groups)))

    @cached_property
    def name(self) -> Names:
        return tuple(name for group in self.groups for name in group.name)

    @cached_property
    def kind(self) -> Names:
        return tuple(group.kind for group in self.groups for _ in group.name)

    @cached_property
    def site(self) -> IntArray:
        return join([group.site for group in self.groups]).astype(np.int64)

    @cached_property
    def rating_kw(self) -> FloatArray:
        return join([group.rating_kw for group in self.groups])

    @cached_property
    def level_tolerance(self) -> FloatArray:
        return join([np.full(len(group.name), group.level_tolerance) for group in self.groups])

    @cached_property
    def storage_kwh(self) -> FloatArray:
        return join([group.storage_kwh for group in self.groups])

    @cached_property
    def kvar_per_kw(self) -> FloatArray:
        return join([getattr(group, "kvar_per_kw", 0 * group.rating_kw) for group in self.groups])

    def power_range(self, step: int, state: State, own_drive_kw: FloatArray) -> PowerRange:
        """Return what the ratings and the state allow, which includes each device's own rule."""
        ends = []
        for group, part in self.parts():
            own_kw, own_state = own_drive_kw[part], State(state.level[part], state.drive_kw[part])
            low_kw, high_kw = group.drive_range(step, own_state, own_kw)
            ends.append(np.array([np.minimum(low_kw, own_kw), np.maximum(high_kw, own_kw)]))
        drive_kw = join(ends, 2)
        p_kw = self.schedule(drive_kw, drive_kw).p_kw + 0.0  # which turns -0.0 into 0.0
        return PowerRange(p_kw.min(axis=0), p_kw.max(axis=0), drive_kw.sum(axis=0))

    def most_kvar(self, p_kw: FloatArray) -> FloatArray:
        """Return the most reactive power that each device has while it injects `p_kw`."""
        return join([group.most_kvar(p_kw[part]) for group, part in self.parts()])

    def drive(self, p_kw: FloatArray, direction: FloatArray) -> FloatArray:
        """Return the drives behind these injections. `direction` has the sign of each drive."""
        return join([group.drive(p_kw[part], direction[part]) for group, part in self.parts()])

    def schedule(self, drive_kw: FloatArray, q_kvar: FloatArray) -> Schedule:
        p_kw = [group.injection(drive_kw[:, part]) for group, part in self.parts()]
        return Schedule(drive_kw, join(p_kw, len(drive_kw)), q_kvar)

    def after(self, step: int, state: State, asked_kw: FloatArray, p_kw: FloatArray) -> State:
        """The state after a step in which the devices, asked for a drive, injected `p_kw`."""
        drive = self.drive(p_kw, asked_kw)
        level = [
            group.advance(step, state.level[part], drive[part]) for group, part in self.parts()
        ]
        return State(join(level), drive)

    def follow(self, step: int, state: State, order: Order) -> Schedule:
        """What the devices make of one step of a plan, in weather that it did not foresee."""
        done = [
            group.follow(step, state.level[part], order.of(part)) for group, part in self.parts()
        ]
        drive_kw, q_kvar = (join([each[n] for each in done])[None] for n in range(2))
        return self.schedule(drive_kw, q_kvar)

    def levels(self, steps: range, state: State, schedule: Schedule) -> FloatArray:
        """The level after each step, if the schedule is delivered in full."""
        levels = np.empty_like(schedule.drive_kw)
        for row, step in enumerate(steps):
            state = self.after(step, state, schedule.drive_kw[row], schedule.p_kw[row])
            levels[row] = state.level
        return levels

    def uncoordinated(self, steps: range, state: State, site_load_kw: FloatArray) -> Schedule:
        """Each device follows its local rule, with no reactive power. Load is [step, site]."""
        surplus_kw = -site_load_kw[steps.start : steps.stop]
        drives = []
        for group, part in self.parts():
            own = State(state.level[part], state.drive_kw[part])
            drives.append(_follow_rule(group, steps, own, surplus_kw)[0])
        drive_kw = join(drives, len(steps))
        return self.schedule(drive_kw, np.zeros_like(drive_kw))

    def baseline(self, site_load_kw: FloatArray, share: FloatArray | None = None) -> Baseline:
        """With `share`, each device acts as that share of it would, but is told at full size."""
        steps, surplus_kw = len(site_load_kw), -site_load_kw
        starts, drives, levels, services, handovers = [], [], [], [], []
        for group, part in self.parts():
            own = 1.0 if share is None else share[part]
            start = group.start(surplus_kw[:, group.site] / own)
            drive_kw, level = _follow_rule(group, range(steps), start, surplus_kw, own)
            starts.append(start)
            drives.append(drive_kw)
            levels.append(level)
            services.append(group.service(start.level, level))
            handovers.append(group.handover(start.level, level))

        def joined(envelopes: list[Envelope]) -> Envelope:
            low, high = [e.low for e in envelopes], [e.high for e in envelopes]
            return Envelope(join(low, steps), join(high, steps))

        return Baseline(
            start=State(join([s.level for s in starts]), join([s.drive_kw for s in starts])),
            drive_kw=join(drives, steps),
            level=join(levels, steps),
            service=joined(services),
            handover=joined(handovers),
        )


def join(parts: Sequence[FloatArray | IntArray], steps: int | None = None) -> FloatArray:
    """The groups' arrays as one over all devices, even when there is no group."""
    return np.concatenate([np.zeros(0 if steps is None else (steps, 0)), *parts], axis=-1)


def _follow_rule(
    group: Devices, steps: range, state: State, surplus_kw: FloatArray, share: Any = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Return drives and levels, and add the injections to `surplus_kw` for the groups to come."""
    drives, levels = np.empty((2, len(steps), len(group.name)))
    for row, step in enumerate(steps):
        drives[row] = group.uncoordinated(step, state, surplus_kw[row, group.site] / share)
        levels[row] = group.advance(step, state.level, drives[row])
        state = State(levels[row], drives[row])
    np.add.at(surplus_kw.T, group.site, (share * group.injection(drives)).T)
    return drives, levels
