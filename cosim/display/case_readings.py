"""Turn one case's long tables into arrays of [step, bus] or [step, branch], for drawing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.display.stored_types import StoredSettings, Tables
from cosim.results.piecewise import frames_of
from scenarios.arrays import FloatArray


def with_voltage_limits(buses: pd.DataFrame, limits: StoredSettings) -> pd.DataFrame:
    """Return the table `buses` with the columns `v_min_pu` and `v_max_pu`.

    Older results lack these columns, and each bus then has the study's single band.
    """
    return buses.assign(
        **{key: limits[key] for key in ("v_min_pu", "v_max_pu") if key not in buses}
    )


class CaseReadings:
    """The readings of one case at some of the steps.

    Buses and branches are in the order of their tables. A missing reading is NaN.
    """

    def __init__(self, tables: Tables, case: str, times: pd.DatetimeIndex) -> None:
        self._tables, self._case, self._times = tables, case, times
        self.buses = pd.Index(tables["buses"]["bus"])
        self._devices = tables["devices"][tables["devices"]["case"] == case].set_index("device")

    def voltage_pu(self, centre_pu: float) -> FloatArray:
        """Return each bus's voltage on the phase that is furthest from `centre_pu`."""
        low, high = self._grids("voltages", "bus", self.buses, "v_pu", np.fmin, np.fmax)
        return np.where(high - centre_pu >= centre_pu - low, high, low)

    def voltage_range_pu(self) -> tuple[FloatArray, FloatArray]:
        """Return the lowest and the highest voltage that counts, at each step."""
        judged = self.buses[self._tables["buses"]["judged"].to_numpy(bool)]
        low, high = self._grids("voltages", "bus", judged, "v_pu", np.fmin, np.fmax)
        return np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)

    def node_voltages_pu(self) -> pd.Series:
        """Return the voltages at all the steps, indexed by bus and node."""
        return pd.concat(self._frames("voltages")).set_index(["bus", "node"])["v_pu"]

    def loading_percent(self) -> FloatArray:
        """Return each branch's loading on the phase that is loaded most."""
        branches = pd.Index(self._tables["branches"]["element"])
        return self._grids("loadings", "element", branches, "loading_percent", np.fmax)[0]

    def injection(self, column: str, kind: str | None = None) -> FloatArray:
        """Return the total `p_kw` or `q_kvar` at each bus, of all new devices or of one kind."""
        devices = self._devices if kind is None else self._devices[self._devices["kind"] == kind]
        (each,) = self._grids("dispatch", "device", devices.index, column, np.fmax)
        total = np.zeros((len(self.buses), len(self._times)))
        np.add.at(total, self.buses.get_indexer(pd.Index(devices["bus"])), each.T)
        return total.T

    def size_kw(self, kind: str) -> pd.Series:
        """Return the total rating of one kind of device at each bus."""
        devices = self._devices[self._devices["kind"] == kind]
        return devices.groupby("bus")["kw"].sum().reindex(self.buses, fill_value=0).astype(float)

    def _frames(self, name: str) -> Iterator[pd.DataFrame]:
        return frames_of(self._tables, name, self._case, self._times)

    def _grids(
        self, table: str, key: str, names: pd.Index, column: str, *reducers: Any
    ) -> list[FloatArray]:
        """Return a table's `column` as an array of [step, name] for each of the `reducers`.

        The table's column `key` holds the names. A reducer, such as `np.fmax`, chooses between
        rows of one step that have the same name.
        """
        grids = [np.full((len(self._times), len(names)), np.nan) for _ in reducers]
        for rows in self._frames(table):
            codes, found = pd.factorize(rows[key])  # far quicker than a look-up for each row
            item = names.get_indexer(found)[codes]
            step, wanted = self._times.get_indexer(pd.Index(rows["time"])), item >= 0
            for reducer, grid in zip(reducers, grids, strict=True):
                reducer.at(grid, (step[wanted], item[wanted]), rows[column].to_numpy(float)[wanted])
        return grids


def step_times(tables: Tables) -> pd.DatetimeIndex:
    """Return the start of each of the study's steps."""
    return pd.DatetimeIndex(tables["inputs"]["time"])
