"""Runs as long tables. docs/results.md lists every column."""

from collections.abc import Mapping
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from cosim.loop.limits import bus_bands_pu, judged_branches, judged_buses
from cosim.loop.run import Run
from cosim.loop.testbed import Testbed
from cosim.results import dispatch, market
from cosim.results.frames import series, with_case
from dss_models.export import Wiring
from dss_models.network import Network
from dss_models.readings import Readings
from scenarios.fleet import join


def study_tables(testbed: Testbed, runs: Mapping[str, Run]) -> dict[str, pd.DataFrame]:
    by_case = {case: _run_tables(testbed, run) for case, run in runs.items()}
    names = dict.fromkeys(name for tables in by_case.values() for name in tables)
    return {
        **_input_tables(testbed),
        **_feeder_tables(testbed),
        **{
            name: with_case({c: tables[name] for c, tables in by_case.items() if name in tables})
            for name in names
        },
    }


def network_tables(
    network: Network, readings: Readings, times: pd.DatetimeIndex
) -> dict[str, pd.DataFrame]:
    voltmeters, ammeters = network.voltmeters, network.ammeters
    return {
        "voltages": series(
            times,
            {"node": voltmeters.name, "bus": [network.buses.name[b] for b in voltmeters.bus]},
            v_pu=readings.voltage_pu,
        ),
        "loadings": series(
            times,
            {"element": [network.branches.name[b] for b in ammeters.branch]},
            phase=np.broadcast_to(ammeters.phase.astype(np.int8), readings.current_a.shape),
            current_a=readings.current_a,
            loading_percent=readings.loading_percent,
        ),
    }


def _input_tables(testbed: Testbed) -> dict[str, pd.DataFrame]:
    scenario, loads = testbed.scenario, testbed.network.loads
    times = scenario.timeline.times
    inputs = {
        "time": times,
        "solar_pu": scenario.solar_pu,
        "outdoor_c": scenario.outdoor_c,
        "price_per_mwh": scenario.price_per_mwh,
        "load_pu": scenario.load_pu @ loads.kw / (loads.kw.sum() or 1.0),
    }
    return {
        "inputs": pd.DataFrame(inputs),
        "loads": series(
            times, {"load": loads.name}, load_pu=scenario.load_pu, kw=scenario.load_pu * loads.kw
        ),
    }


def _feeder_tables(testbed: Testbed) -> dict[str, pd.DataFrame]:
    tables, limits = drawing_tables(testbed.network), testbed.study.limits
    tables["buses"]["judged"] = judged_buses(limits, testbed.network)
    tables["buses"][["v_min_pu", "v_max_pu"]] = bus_bands_pu(limits, testbed.network).T
    tables["branches"]["judged"] = judged_branches(limits, testbed.network)
    return tables


def drawing_tables(network: Network) -> dict[str, pd.DataFrame]:
    buses, branches, names = network.buses, network.branches, np.array(network.buses.name)
    return {
        "buses": pd.DataFrame(
            {
                "bus": names,
                "base_kv": buses.base_kv,
                "x": buses.x,
                "y": buses.y,
                "load_kw": np.bincount(network.sites.bus, network.nameplate_kw, len(names)),
                "is_source": np.arange(len(names)) == network.source_bus,
            }
        ),
        "branches": pd.DataFrame(
            {
                "element": np.array(branches.name, dtype=str),
                "from_bus": names[branches.from_bus],
                "to_bus": names[branches.to_bus],
                "rating_a": branches.rating_a,
            }
        ),
    }


def _run_tables(testbed: Testbed, run: Run) -> dict[str, pd.DataFrame]:
    times, readings, fleet = testbed.scenario.timeline.times, run.readings, run.fleet
    names = dict.fromkeys(["energy_kwh", "indoor_c", *(group.level_name for group in fleet.groups)])
    levels = {name: np.full(run.level.shape, np.nan) for name in names}
    for group, part in fleet.parts():
        levels[group.level_name][:, part] = run.level[:, part]
    source = {name: getattr(readings, name) for name in ("source_kw", "source_kvar", "losses_kw")}
    regulators = [tap.transformer for tap in testbed.feeder.start.taps]
    return {
        "devices": _devices(testbed, run),
        "dispatch": series(
            times,
            {"device": fleet.name},
            p_kw=readings.device_kw,
            q_kvar=readings.device_kvar,
            **levels,
        ),
        **network_tables(testbed.network, readings, times),
        "source": pd.DataFrame({"time": times, **source, "converged": readings.converged}),
        "taps": series(
            times, {"transformer": regulators}, tap=readings.taps, ratio=readings.tap_ratio
        ),
        **_capacitors(testbed, run),
        "violations": run.violations,
        **market.tables(testbed, run),
        **dispatch.tables(run),
    }


def _capacitors(testbed: Testbed, run: Run) -> dict[str, pd.DataFrame]:
    """Only a feeder with switched capacitors has this table."""
    banks = testbed.feeder.start.capacitors
    if not banks:
        return {}
    closed, names = run.readings.capacitors, [name for name, steps in banks for _ in steps]
    numbers = [number for _, steps in banks for number in range(1, len(steps) + 1)]
    step = np.broadcast_to(numbers, closed.shape)
    return {"capacitors": series(run.times, {"capacitor": names}, step=step, closed=closed)}


def _devices(testbed: Testbed, run: Run) -> pd.DataFrame:
    fleet, premises = run.fleet, testbed.premises
    devices = pd.DataFrame(
        {
            "device": np.array(fleet.name, dtype=str),
            "kind": np.array(fleet.kind, dtype=str),
            "bus": np.array(premises.bus)[fleet.site],
            "kw": fleet.rating_kw,
            "kwh": join([group.storage_kwh for group in fleet.groups]),
            "start_level": run.start_level,
            "site": np.array(premises.name)[fleet.site],
        }
    )
    wirings = [asdict(Wiring.at(testbed.network, site)) for site in fleet.site]
    devices = devices.join(pd.DataFrame(wirings, columns=[field.name for field in fields(Wiring)]))
    for group, part in fleet.parts():
        for name, values in group.parameters().items():
            devices.loc[devices.index[part], name] = values
    return devices
