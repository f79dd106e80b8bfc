"""Prices at each site, and who pays whom for the power that OpenDSS measured.

A case that clears no market is settled at the wholesale price, with nothing for reactive power.
"""

import numpy as np
import pandas as pd

from cosim.loop.run import Run
from cosim.loop.testbed import Testbed
from cosim.results.frames import series
from optimizers.network import PRICE_PARTS
from scenarios.arrays import BoolArray, FloatArray, IntArray

_DOLLARS = [f"{part}_usd" for part in PRICE_PARTS]
_AMOUNTS = ["kwh", "kvarh", *_DOLLARS, "reactive_usd", "earned_usd"]


def tables(testbed: Testbed, run: Run) -> dict[str, pd.DataFrame]:
    loads = np.flatnonzero(testbed.network.sites.live[: len(testbed.network.loads.name)])
    sites = np.union1d(loads, run.fleet.site)
    parts, cleared = _cleared_parts(testbed, run, sites)
    settlement = _settlement(testbed, run, loads, sites, parts)
    at_sites = settlement[settlement["site"] != ""].groupby(["site", "bus"], sort=False)
    found = {"settlement": settlement, "site_settlement": at_sites[_AMOUNTS].sum().reset_index()}
    if cleared is not None:
        found["prices"] = _prices(testbed, sites, parts, cleared)
    return found


def totals(settlement: pd.DataFrame, case: str) -> dict[str, float]:
    """Dollars earned by each kind of party."""
    earned = settlement[settlement["case"] == case].groupby("kind", sort=False)["earned_usd"].sum()
    return {str(kind): dollars for kind, dollars in earned.items()}


def _cleared_parts(
    testbed: Testbed, run: Run, sites: IntArray
) -> tuple[FloatArray, BoolArray | None]:
    """Dollars a kWh, as [step, part, kW or kvar, site]. Energy is at the true wholesale price."""
    wholesale = testbed.scenario.price_per_mwh / 1e3
    priced = [(window.committed, plan.prices) for window, plan in run.plans if plan.prices]
    parts = np.zeros((len(wholesale), len(PRICE_PARTS), 2, len(sites) if priced else 1))
    cleared = np.zeros(len(wholesale), dtype=bool)
    for steps, prices in priced:
        parts[steps], cleared[steps] = prices.parts, prices.cleared
    parts[:, 0, 0] = wholesale[:, None]
    return np.broadcast_to(parts, (*parts.shape[:3], len(sites))), cleared if priced else None


def _prices(
    testbed: Testbed, sites: IntArray, parts: FloatArray, cleared: BoolArray
) -> pd.DataFrame:
    columns = {}
    for power, (name, unit) in enumerate((("p", "per_mwh"), ("q", "per_mvarh"))):
        columns[f"{name}_{unit}"] = 1e3 * parts[:, :, power].sum(axis=1)
        for index, part in list(enumerate(PRICE_PARTS))[power:]:  # kvar has no energy part
            columns[f"{name}_{part}_{unit}"] = 1e3 * parts[:, index, power]
    premises = testbed.premises
    labels = {"site": [premises.name[s] for s in sites], "bus": [premises.bus[s] for s in sites]}
    times = testbed.scenario.timeline.times
    return series(times, labels, **columns, cleared=np.repeat(cleared, len(sites)))


def _settlement(
    testbed: Testbed, run: Run, loads: IntArray, sites: IntArray, parts: FloatArray
) -> pd.DataFrame:
    readings, fleet, premises = run.readings, run.fleet, testbed.premises
    step_h = testbed.scenario.timeline.step_h * readings.converged  # a failed step is not settled
    kva = np.hstack([readings.device_kw + 1j * readings.device_kvar, readings.load_kva[:, loads]])
    kvah, site = np.nan_to_num(kva) * step_h[:, None], np.concatenate([fleet.site, loads])
    column = np.searchsorted(sites, site)
    real, reactive = (
        np.array(
            [(parts[:, n, power][:, column] * energy).sum(axis=0) for n in range(len(_DOLLARS))]
        )
        for power, energy in enumerate((kvah.real, kvah.imag))
    )
    behind_meters = pd.DataFrame(
        {
            "party": [*fleet.name, *(f"load.{premises.name[load]}" for load in loads)],
            "kind": [*fleet.kind, *["load"] * len(loads)],
            "site": [premises.name[s] for s in site],
            "bus": [premises.bus[s] for s in site],
            "kwh": kvah.real.sum(axis=0),
            "kvarh": kvah.imag.sum(axis=0),
            **dict(zip(_DOLLARS, real + reactive, strict=True)),
            "reactive_usd": reactive.sum(axis=0),
        }
    )
    supplies = {"wholesale": readings.source_kw}
    if testbed.feeder.existing.producers:
        supplies["existing"] = readings.existing_kw
    rows = []
    for name, kw in supplies.items():
        kwh = np.nan_to_num(kw) * step_h
        dollars = kwh @ testbed.scenario.price_per_mwh / 1e3
        rows.append({"party": name, "kind": name, "kwh": kwh.sum(), "energy_usd": dollars})
    table = pd.concat([behind_meters, pd.DataFrame(rows)], ignore_index=True)
    # The operator stands between all the others: it buys the losses, and keeps the rents.
    operator = {"party": "operator", "kind": "operator", **-table[["kwh", *_AMOUNTS[2:-1]]].sum()}
    table = pd.concat([table, pd.DataFrame([operator])], ignore_index=True)
    table = table.fillna({"site": "", "bus": "", **dict.fromkeys(_AMOUNTS[:-1], 0.0)})
    return table.assign(earned_usd=table[_DOLLARS].sum(axis=1))
