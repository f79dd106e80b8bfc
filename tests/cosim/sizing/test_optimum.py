"""Plans against every alternative, on a feeder small enough to try them all."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import cosim
from cosim.config.loading import load_study
from cosim.loop.closed_loop import run_case
from cosim.prepare.context import open_study
from cosim.progress import Progress
from dss_models.parsing.reader import BUNDLED
from tests.plain_opendss import compile_master

SITES = {"middle": (3, "middle", 0.48), "end": (3, "end", 0.48), "spur": (1, "spur.2", 0.2771)}
NAMEPLATE = np.array([42, 42, 21])
ALONE = {
    "fleet": {"battery_percent": 0, "heat_pump_percent": 0, "ev_percent": 0},
    "feeder.regulators": "neutral",
    "plan.fresh_scenarios": 0,
}


@pytest.mark.parametrize(
    ("source_pu", "step_kw", "site_percent"), [(1.0, 14, 500), (1.03, 7, 200), (1.04, 7, 100)]
)
def test_static_plan_is_the_best_that_plain_opendss_accepts(source_pu, step_kw, site_percent):
    plan = {"step_kw": {"pv": step_kw}, "site_max_percent": {"pv": site_percent}}
    settings = {"dispatch.cases": "static", "feeder.source_pu": source_pu, "plan": plan}
    results = cosim.plan("tiny", settings=ALONE | settings, workers=1)
    load_pu = results.tables["loads"]["load_pu"].to_numpy().reshape(-1, 3)
    dss = compile_master(BUNDLED / "tiny" / "Master.dss")
    dss.Text.Command(f"edit vsource.source pu={source_pu}")
    dss.Text.Command("set controlmode=off")
    for name, (phases, bus, kv) in SITES.items():
        dss.Text.Command(f"new generator.{name} phases={phases} bus1={bus} kv={kv} pf=1 vmaxpu=2")

    def holds(sizes):
        for sun, shares in zip(results.tables["inputs"]["solar_pu"], load_pu, strict=True):
            for name, size, kw in zip(SITES, sizes, shares * NAMEPLATE, strict=True):
                dss.Text.Command(f"edit load.{name} kw={kw} kvar={kw / 3}")
                dss.Text.Command(f"edit generator.{name} kw={size * sun} kvar=0")
            dss.Text.Command("solve")
            if max(dss.Circuit.AllBusMagPu()) > 1.05 or max(dss.PDElements.AllPctNorm(False)) > 100:
                return False
        return True

    every = product(*(range(0, kw * site_percent // 100 + 1, step_kw) for kw in NAMEPLATE))
    best = next(sizes for sizes in sorted(every, key=sum, reverse=True) if holds(sizes))
    assert 0 < sum(best) < NAMEPLATE.sum() * site_percent / 100
    assert results.summary["cases"]["static"]["capacity_kw"] == sum(best)


def test_no_siting_lets_the_closed_loop_host_a_step_more_than_the_dynamic_plan():
    settings = ALONE | {
        "fleet": {"battery_percent": 20, "heat_pump_percent": 0, "ev_percent": 0},
        "battery.unit_kw": 21,
        "battery.unit_kwh": 70,
        "feeder.source_pu": 1.035,
        "dispatch.cases": "dynamic",
        "plan.step_kw": {"pv": 21},
    }
    found = cosim.plan("tiny", settings=settings, workers=1).summary["cases"]["dynamic"]
    assert found["feasibility_rate"] == 1
    steps, passed = round(found["capacity_kw"] / 21) + 1, []
    sitings = [n for n in product(range(11), range(11), range(6)) if sum(n) == steps]
    with open_study(load_study("tiny", settings=settings)) as context:
        spare = len(context.premises.name) - 3
        for pv, battery in product(sitings, np.eye(3)):
            table = {"pv": np.pad(pv, (0, spare)), "battery": np.pad(battery, (0, spare))}
            setup = replace(context.setup, table_kw={k: 21.0 * n for k, n in table.items()})
            fleet = replace(context, setup=setup).fleet()
            passed.append(run_case(context, fleet, "dynamic", Progress(), "").passed)
    assert len(passed) > 30
    assert not any(passed)
