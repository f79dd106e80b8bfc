"""Time distopf's multi-period optimal power flow on an exported day.

    python distopf_day.py FOLDER    # FOLDER holds replay/ and tables/, from `cosim export`

It has our feeder, taps, loads, sun, prices and fleet. `seconds` covers building and solving the
model, not reading the tables or converting the feeder. Its work is lighter than ours:

- It solves one linear program, on lossless LinDistFlow, and no power flow checks the answer.
- It minimises the cost of imports alone: no losses, cycling, comfort or target charge.
- Voltages stay within 0.95 to 1.05 pu, but currents have no limit.
- PV is not curtailed, and has its full reactive range at any output, even at night.
- A bus's batteries and cars are one battery, without reactive power, self-discharge, a rule of one
  direction a step, or a charge to end on. Cars never leave.
- Heat pumps are load, as they ran in the static case.
- A bus's loads share one shape, and delta loads and devices are split between their phases.

The Pyomo model with HiGHS is the fastest that solves this. With distopf's quadratic losses added,
neither HiGHS nor SCIP finishes within 45 seconds; Ipopt, which pip does not bring, is untried.
The matrix models refuse batteries on fewer than three phases, and are slower to build than this
is to build and solve.
"""

import argparse
import json
import re
import tempfile
import time
from pathlib import Path

import distopf
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from distopf.pyomo_models import add_constraints, create_lindist_model

BASE_KVA = 1000.0  # of one phase, as distopf's converter has it


def convert_feeder(replay: Path) -> distopf.Case:
    """The circuit at its starting taps, as distopf's converter reads it."""
    # The converter fails on disabled regulator controls, so control is switched off instead.
    taps = re.findall(r"^edit transformer.*", (replay / "start.dss").read_text(), re.MULTILINE)
    with tempfile.TemporaryDirectory() as scratch:
        master = Path(scratch) / "feeder.dss"
        lines = [f'redirect "{replay / "circuit.dss"}"', *taps, "set controlmode=off"]
        master.write_text("\n".join(lines) + "\n")
        feeder = distopf.create_case(master)
    # The converter gives some laterals phases that their far bus lacks.
    feeder.branch_data["phases"] = feeder.branch_data.tb.map(feeder.bus_data.set_index("id").phases)
    return feeder


def by_phase(devices: pd.DataFrame) -> pd.DataFrame:
    """A row for each phase of each device, with its equal `share`."""
    phases = devices.terminal.map(lambda at: ["abc"[int(n) - 1] for n in at.split(".")[1:]])
    return devices.assign(phase=phases, share=1 / phases.map(len)).explode("phase")


def generators(pv: pd.DataFrame) -> pd.DataFrame:
    """One generator a bus: P follows the sun, and Q is free within the inverter's rating."""
    rows = []
    for (bus_id, name), arrays in by_phase(pv).groupby(["id", "bus"]):
        row = {"id": bus_id, "name": name, "phases": "".join(sorted(set(arrays.phase)))}
        for phase in "abc":
            here = arrays[arrays.phase == phase]
            p = (here.share * here.kw).sum() / BASE_KVA
            q = (here.share * here.kw * here.kvar_per_kw).sum() / BASE_KVA
            row |= {f"p_{phase}": p, f"q_{phase}": 0.0, f"s_{phase}_max": np.hypot(p, q)}
            row |= {f"q_{phase}_min": -q, f"q_{phase}_max": q}
        rows.append(row)
    return pd.DataFrame(rows).assign(control_variable="Q", gen_shape="PV")


def batteries(stores: pd.DataFrame) -> pd.DataFrame:
    """One battery a bus, which pools its batteries and cars."""
    rows = []
    for (bus_id, name), here in stores.groupby(["id", "bus"]):
        phases = "".join(sorted(set(by_phase(here).phase)))
        rows.append(
            {
                "id": bus_id,
                "name": name,
                "phases": phases,
                # The Pyomo model holds a battery's whole power to s_max / phases.
                "s_max": len(phases) * here.kw.sum() / BASE_KVA,
                # It also ignores the capacity, so the states of charge are given as energies.
                "energy_capacity": 1.0,
                "min_soc": here.reserve_kwh.sum() / BASE_KVA,
                "max_soc": here.kwh.sum() / BASE_KVA,
                "start_soc": here.start_level.sum() / BASE_KVA,
                "charge_efficiency": here.efficiency.mean(),
                "discharge_efficiency": here.efficiency.mean(),
                "control_variable": "P",
            }
        )
    return pd.DataFrame(rows)


def read_day(folder: Path) -> distopf.Case:
    """The feeder, fleet and series of FOLDER as one multi-period case."""
    inputs, loads, devices, dispatch = (
        pd.read_csv(folder / "tables" / f"{name}.csv", dtype={"bus": str, "terminal": str})
        for name in ("inputs", "loads", "devices", "dispatch")
    )
    feeder = convert_feeder(folder / "replay")
    buses = feeder.bus_data.set_index("name", drop=False)
    devices = devices[devices.case == "static"]
    devices = devices.assign(id=devices.bus.map(buses.id))

    circuit = (folder / "replay" / "circuit.dss").read_text()
    bus_of = pd.Series(dict(re.findall(r"new load\.(\S+) .*bus1=([^.\s]+)", circuit)))
    load_kw = loads.groupby([loads.load.map(bus_of), "time"], sort=False).kw.sum()
    pumps = by_phase(devices[devices.kind == "heat_pump"]).merge(dispatch, on=["case", "device"])
    pump_kw = (-pumps.p_kw * pumps.share).groupby([pumps.bus, pumps.phase, pumps.time]).sum()
    pump_kw = pump_kw.unstack()[inputs.time]

    # Each bus gets a load of 1 pu, so that its shapes are its demand.
    series = {"time": inputs.index, "PV": inputs.solar_pu, "price": inputs.price_per_mwh}
    for name, count in bus_of.value_counts().items():
        bus = buses.loc[name]
        shape = load_kw[name][inputs.time].to_numpy() / BASE_KVA / bus.filter(like="pl_").sum()
        for phase in bus.phases:
            heat = pump_kw.loc[name, phase].to_numpy() if (name, phase) in pump_kw.index else 0.0
            series[f"{name}.{phase}.p"] = bus[f"pl_{phase}"] * shape + heat / BASE_KVA
            series[f"{name}.{phase}.q"] = bus[f"ql_{phase}"] * shape
            buses.loc[name, [f"pl_{phase}", f"ql_{phase}"]] = 1.0
        buses.loc[name, "load_shape"] = name
        # The converter adds up the voltage exponents of a bus's loads; their mean is meant.
        buses.loc[name, ["cvr_p", "cvr_q"]] = bus.cvr_p / count, bus.cvr_q / count

    times = pd.to_datetime(inputs.time, utc=True)
    return distopf.Case(
        branch_data=feeder.branch_data,
        bus_data=buses.reset_index(drop=True),
        cap_data=feeder.cap_data,
        reg_data=feeder.reg_data,
        gen_data=generators(devices[devices.kind == "pv"]),
        bat_data=batteries(devices[devices.kind.isin(["battery", "ev"])]),
        schedules=pd.DataFrame(series),
        n_steps=len(inputs),
        delta_t=(times[1] - times[0]).total_seconds() / 3600,
    )


def build_model(day: distopf.Case) -> pyo.ConcreteModel:
    """distopf's linear model, minimising the sum of step × price × import, in dollars."""
    model = create_lindist_model(day)
    add_constraints(model, circular_constraints=False)
    dollars_per_pu = day.schedules.price * day.delta_t * BASE_KVA / 1000
    model.objective = pyo.Objective(
        expr=sum(
            dollars_per_pu[step] * flow
            for (from_bus, _, _, step), flow in model.p_flow.items()
            if from_bus in model.swing_bus_set
        )
    )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description="Time distopf on an exported day.")
    parser.add_argument("folder", type=Path, help="holds replay/ and tables/")
    day = read_day(parser.parse_args().folder.resolve())
    solver = pyo.SolverFactory("highs")
    start = time.perf_counter()
    model = build_model(day)
    outcome = solver.solve(model)
    seconds = time.perf_counter() - start
    v_pu = np.sqrt([squared.value for squared in model.v2.values()])
    figures = {
        "seconds": seconds,
        "status": str(outcome.solver.termination_condition),
        "v_min_pu": v_pu.min(),
        "v_max_pu": v_pu.max(),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
