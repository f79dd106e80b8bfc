"""A table that says where devices are: `kind`, `bus` or `site`, and `kw`."""

import csv
from pathlib import Path

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.devices import KINDS
from scenarios.errors import ScenarioError
from scenarios.placement import Premises
from scenarios.readers.text import read_text


def read_placement(path: Path, premises: Premises) -> dict[str, FloatArray]:
    """The kW at each site, for each kind that the table lists."""
    lines = read_text(path).lower().splitlines()
    kinds = [kind.kind for kind in KINDS]
    placed: dict[str, FloatArray] = {}
    for number, row in enumerate(csv.DictReader(lines), 2):
        where = f"{path.name}, line {number}"
        if not {"kind", "bus", "kw"} <= set(row):
            raise ScenarioError(f"{path.name} needs the columns kind, bus and kw.")
        if row["kind"] not in kinds:
            raise ScenarioError(f"{where}: kind should be one of {', '.join(kinds)}.")
        kw = float(row["kw"])
        if kw < 0:
            raise ScenarioError(f"{where}: a rating cannot be negative. Give kw as 0 or more.")
        here = np.array(premises.bus) == row["bus"]
        if not here.any():
            raise ScenarioError(f"{where}: the feeder has no live bus {row['bus']}.")
        weights = here * np.maximum(premises.nameplate_kw, 1e-9)
        sizes = placed.setdefault(row["kind"], np.zeros(len(here)))
        sizes += kw * weights / weights.sum()
    return placed
