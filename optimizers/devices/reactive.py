"""Devices whose active power is held, so that only their reactive power is dispatched.

Reactive power has no memory, and its range follows from the active power. Any devices of one zone
can therefore share their variables, and each still stays within its own range.
"""

import numpy as np
from scipy.sparse import csr_array

from optimizers.devices.base import DeviceModel, Modes
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Constraint
from optimizers.modelling.blocks import Family
from scenarios.arrays import FloatArray, IntArray
from scenarios.devices.base import Devices

_LEAST_KVAR = 1e-6  # a smaller range is the solver's rounding, and gets no variable


class ReactiveModel(DeviceModel):
    """Q = Q0 + up (most - Q0) - down (most + Q0), with up and down between 0 and 1.

    Q0 is a device's kvar in the latest schedule, and `most` is the kvar that it has at its active
    power. Each zone has one `up` and one `down` in each step. The latest schedule and both ends of
    every device's range can all be reached.
    """

    has_paired_bounds = False

    def build(self, devices: Devices, horizon: Horizon, modes: Modes) -> None:
        assert horizon.reduction
        # Devices that never have a choice follow the horizon's weather, which may be a new
        # forecast.
        drive_kw = horizon.reduction.latest.drive_kw
        if horizon.reduction.kw_is_free:
            drive_kw = horizon.baseline_kw[: len(horizon)]
        self.drive, self.p = Affine(drive_kw), Affine(devices.injection(drive_kw))
        self.p_range_kw = np.zeros(drive_kw.shape)
        self.level = Affine(self.p_range_kw)
        self._most_kvar = most = devices.most_kvar(self.p.constant)
        self.q_range_kvar = free = horizon.free_kvar(most * (most > _LEAST_KVAR))
        latest = np.clip(horizon.reduction.latest.q_kvar, -most, most)
        self._shares_of: dict[str, csr_array] = {}
        up = self._shared_change("injecting", (most - latest) * (free > 0), horizon.reduction.zone)
        down = self._shared_change(
            "absorbing", (most + latest) * (free > 0), horizon.reduction.zone
        )
        self.q = latest + up - down

    def _shared_change(self, direction: str, room_kvar: FloatArray, zone: IntArray) -> Affine:
        """Return each device's part of its zone's change in kvar, in proportion to its room."""
        entry = np.flatnonzero(room_kvar > _LEAST_KVAR)
        step, device = np.unravel_index(entry, room_kvar.shape)
        zone_and_step = zone[step, device] * len(zone) + step
        _, first, column = np.unique(zone_and_step, return_index=True, return_inverse=True)
        room = room_kvar.ravel()[entry]
        zone_kvar = np.bincount(column, room, len(first))
        change = self.vector(f"more_{direction}_kvar", step[first], device[first], nonneg=True)
        name = f"power_factor_{direction}"
        self.add(name, change <= zone_kvar, step[first], device[first])
        shares = csr_array((room / zone_kvar[column], (entry, column)), (zone.size, len(first)))
        self._shares_of[name] = shares
        return (shares @ change).reshape(zone.shape)

    def by_device(
        self, family: Family[Constraint], values: FloatArray
    ) -> tuple[IntArray, FloatArray]:
        shared = (self._shares_of[family.name] @ values).reshape(self.everywhere.shape)
        return np.arange(shared.shape[1]), shared.sum(axis=0)

    def setpoints(self) -> tuple[FloatArray, FloatArray]:
        return self.drive.constant, np.clip(self.q.value, -self._most_kvar, self._most_kvar)
