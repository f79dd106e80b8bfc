"""One case's long tables as arrays of [step, bus] or [step, branch], for the maps."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.display.stored_types import Tables
from cosim.results.piecewise import frames_of
from scenarios.arrays import FloatArray


def with_voltage_limits(buses: pd.DataFrame, limits: Mapping[str, Any]) -> pd.DataFrame:
    """Results that have no limits by voltage level do not store them for each bus."""
    return buses.assign(
        **{key: limits[key] for key in ("v_min_pu", "v_max_pu") if key not in buses}
    )


class CaseReadings:
    """Buses and branches are in the order of their tables. What has no reading is NaN."""

    def __init__(self, tables: Tables, case: str, times: pd.DatetimeIndex) -> None:
        self._tables, self._case, self._times = tables, case, times
        self.buses = pd.Index(tables["buses"]["bus"])
        self._devices = tables["devices"][tables["devices"]["case"] == case].set_index("device")

    def voltage_pu(self, centre_pu: float) -> FloatArray:
        """Of the phase that is furthest from the centre of the band."""
        low, high = self._grids("voltages", "bus", self.buses, "v_pu", np.fmin, np.fmax)
        return np.where(high - centre_pu >= centre_pu - low, high, low)

    def voltage_range_pu(self) -> tuple[FloatArray, FloatArray]:
        """The lowest and the highest voltage that counts, at each step."""
        judged = self.buses[self._tables["buses"]["judged"].to_numpy(bool)]
        low, high = self._grids("voltages", "bus", judged, "v_pu", np.fmin, np.fmax)
        return np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)

    def node_voltages_pu(self) -> pd.Series:
        """By bus and node, over all the steps."""
        return pd.concat(self._frames("voltages")).set_index(["bus", "node"])["v_pu"]

    def loading_percent(self) -> FloatArray:
        """Of the phase that is loaded most."""
        branches = pd.Index(self._tables["branches"]["element"])
        return self._grids("loadings", "element", branches, "loading_percent", np.fmax)[0]

    def injection(self, column: str, kind: str | None = None) -> FloatArray:
        """`p_kw` or `q_kvar` of the new devices, or of one kind of them."""
        devices = self._devices if kind is None else self._devices[self._devices["kind"] == kind]
        (each,) = self._grids("dispatch", "device", devices.index, column, np.fmax)
        total = np.zeros((len(self.buses), len(self._times)))
        np.add.at(total, self.buses.get_indexer(pd.Index(devices["bus"])), each.T)
        return total.T

    def size_kw(self, kind: str) -> pd.Series:
        own = self._devices[self._devices["kind"] == kind]
        return own.groupby("bus")["kw"].sum().reindex(self.buses, fill_value=0).astype(float)

    def _frames(self, name: str) -> Iterator[pd.DataFrame]:
        return frames_of(self._tables, name, self._case, self._times)

    def _grids(
        self, table: str, key: str, names: pd.Index, column: str, *keeps: Any
    ) -> list[FloatArray]:
        """One for each function in `keeps`, which chooses between rows with the same name."""
        grids = [np.full((len(self._times), len(names)), np.nan) for _ in keeps]
        for rows in self._frames(table):
            codes, found = pd.factorize(rows[key])  # far quicker than a look-up for each row
            item = names.get_indexer(found)[codes]
            step, wanted = self._times.get_indexer(pd.Index(rows["time"])), item >= 0
            for keep, grid in zip(keeps, grids, strict=True):
                keep.at(grid, (step[wanted], item[wanted]), rows[column].to_numpy(float)[wanted])
        return grids


def step_times(tables: Tables) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(tables["inputs"]["time"])
