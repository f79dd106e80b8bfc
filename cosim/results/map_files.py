"""Write the results of `cosim map` in the forms in which utilities publish such maps."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.limits.lookup import OPTIONAL
from cosim.results.spreadsheets import write_csv

_USES = {"generation": "Generation", "pv": "PV", "load": "Load"}
_FIGURES = {
    "kw": "Capacity (kW)",
    "thermal_kw": "Thermal (kW)",
    "voltage_kw": "Steady-State Voltage (kW)",
    **{f"{name}_kw": f"{kind.quantity.title()} (kW)" for name, kind in OPTIONAL.items()},
    "voltage_change_kw": "Voltage Variation (kW)",
    "reverse_head_kw": "No Reverse Flow at Head (kW)",
    "reverse_regulators_kw": "No Reverse Flow at Regulators (kW)",
    "limit": "Limiting Factor",
    "element": "Limiting Element",
    "time": "Limiting Time",
}
_HEADINGS = {
    "case": "Case",
    "bus": "Node",
    "phases": "Phases",
    "kv": "Voltage (kV)",
    **{f"{u}_{f}": f"{use} {figure}" for u, use in _USES.items() for f, figure in _FIGURES.items()},
}
# Two degrees of latitude are about 220 km. Coordinates that spread further are taken to be in some
# other unit, since a feeder is not that long.
_WIDEST_DEGREES = 2.0


def write_map_files(folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write map.csv, and also map.geojson if the coordinates are longitudes and latitudes."""
    table = tables["map"][[name for name in _HEADINGS if name in tables["map"]]]
    published = table.rename(columns=_HEADINGS).assign(Protection="not assessed")
    write_csv(folder, {"map": published}, verbatim=False)
    coordinates = tables["buses"].set_index("bus")[["x", "y"]].dropna()
    coordinates = coordinates[
        (coordinates != 0).any(axis=1)
    ]  # a bus at the origin was never placed
    if not is_geographic(coordinates.to_numpy()):
        return
    rows = json.loads(
        table.astype({n: "string" for n in table if str(n).endswith("_time")}).to_json(
            orient="records"
        )
    )
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": coordinates.loc[row["bus"]].tolist()},
            "properties": row,
        }
        for row in rows
        if row["bus"] in coordinates.index
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "map.geojson").write_text(json.dumps(collection), "utf-8")


def is_geographic(xy: np.ndarray) -> bool:
    """Return whether the points look like longitudes and latitudes.

    They must be in range, close together, and away from the origin, about which a schematic
    drawing usually lies.
    """
    return bool(
        len(xy) > 1
        and (np.abs(xy) <= (180, 90)).all()
        and 0 < np.ptp(xy, axis=0).max() < _WIDEST_DEGREES
        and np.abs(xy).max() > 2 * _WIDEST_DEGREES
    )
