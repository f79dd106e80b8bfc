"""Write and read a set of scenarios as a folder of Parquet tables.

Each table has a row group for each scenario, so one scenario can be read without the others.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from scenarios.arrays import Names
from scenarios.errors import ScenarioError
from scenarios.scenario import EvHabits, Scenario

_SERIES = ("solar_pu", "outdoor_c", "price_per_mwh")
_HABITS = ("arrival_hour", "departure_hour", "energy_kwh")
_REMEDY = (
    "Write a set with 'cosim export RESULTS --format scenarios', for the same feeder and period."
)


def write_set(folder: Path, scenarios: Iterable[Scenario], loads: Names) -> None:
    """Write the scenarios, numbered from 1, into `folder`. `loads` names the feeder's loads."""
    writers = {}
    with ExitStack() as stack:
        for number, scenario in enumerate(scenarios, 1):
            times = scenario.timeline.times
            tables = {
                "scenarios": {"seed": [scenario.seed], "day": [scenario.day]},
                "inputs": {"time": times, **{name: getattr(scenario, name) for name in _SERIES}},
                "loads": {
                    "time": times.repeat(len(loads)),
                    "load": np.tile(np.array(loads, dtype=str), len(times)),
                    "load_pu": scenario.load_pu.ravel(),
                },
                "driving": asdict(scenario.ev_habits),
            }
            for name, columns in tables.items():
                frame = pd.DataFrame({"scenario": number, **columns})
                table = pa.Table.from_pandas(frame, preserve_index=False)
                if name not in writers:
                    path = folder / f"{name}.parquet"
                    writers[name] = stack.enter_context(pq.ParquetWriter(path, table.schema))
                writers[name].write_table(table)


def count_in(folder: Path) -> int:
    """Return the number of scenarios in the set in `folder`."""
    return len(_read(folder, "scenarios", ("scenario",), None))


def read_scenario(folder: Path, number: int, base: Scenario, loads: Names) -> Scenario:
    """Return `base` with its inputs replaced by those of scenario `number` in the set.

    The set must have values for all of the baseline's steps and loads. Its rows may be in any
    order.
    """
    times = base.timeline.times
    identity = _read(folder, "scenarios", ("seed", "day"), number)
    inputs = _read(folder, "inputs", ("time", *_SERIES), number)
    by_load = _read(folder, "loads", ("time", "load", "load_pu"), number)
    driving = _read(folder, "driving", _HABITS, number)
    try:
        series = inputs.set_index("time").reindex(times).to_numpy(float)
        wide = by_load.pivot(index="time", columns="load", values="load_pu")
        load_pu = wide.reindex(index=times, columns=list(loads)).to_numpy(float)
        habits, seed = driving.to_numpy(float), int(identity["seed"].item())
    except (ValueError, TypeError) as error:
        raise ScenarioError(
            f"Scenario {number} of {folder} is damaged: {error}. {_REMEDY}"
        ) from None
    for name, values in (("inputs", series), ("loads", load_pu), ("driving", habits)):
        if not len(values) or not np.isfinite(values).all():
            raise ScenarioError(
                f"{folder / name}.parquet lacks values of scenario {number} for this study's steps "
                f"or loads. {_REMEDY}"
            )
    return replace(
        base,
        solar_pu=series[:, 0],
        outdoor_c=series[:, 1],
        price_per_mwh=series[:, 2],
        load_pu=np.ascontiguousarray(load_pu),
        ev_habits=EvHabits(*habits.T),
        seed=seed,
        day=str(identity["day"].item()),
    )


def _read(folder: Path, name: str, columns: Names, number: int | None) -> pd.DataFrame:
    """Read the rows of scenario `number` from a table, or all rows if `number` is None."""
    path, filters = folder / f"{name}.parquet", [("scenario", "==", number)] if number else None
    try:
        return pd.read_parquet(path, columns=list(columns), filters=filters)
    except (OSError, ValueError, KeyError):
        raise ScenarioError(
            f"{path} is missing, or is not a table with the columns {', '.join(columns)}. {_REMEDY}"
        ) from None
