"""Replay an exported circuit with none of the project's code."""

from functools import cache

import numpy as np
import opendssdirect
import pytest

import cosim


@cache
def engine():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.dss.NewContext()


def compile_master(master):
    dss = engine()
    dss.Text.Command("clear")
    dss.Text.Command("set defaultbasefrequency=60")
    dss.Text.Command(f'compile "{master.resolve()}"')
    return dss


def assert_replays(results, case, folder, within_limits=True):
    """Voltages within 0.001 pu and setpoints within 0.5 kW; in fact they are far closer."""
    dss = compile_master(cosim.export(results, case=case, to=folder))
    voltages, dispatch, source = (
        table[table["case"] == case].groupby("time")
        for table in (results.tables[name] for name in ("voltages", "dispatch", "source"))
    )
    for time, reported in voltages:
        dss.Text.Command("solve")
        assert dss.Solution.Converged()
        seen = _voltages_pu(dss, reported["node"])
        assert seen == pytest.approx(reported["v_pu"].to_numpy(), abs=1e-5)
        supplied = source.get_group(time)["source_kw"].item()
        assert -dss.Circuit.TotalPower()[0] == pytest.approx(supplied, abs=0.05)
        for row in dispatch.get_group(time).itertuples() if dispatch.ngroups else ():
            assert dss.Circuit.SetActiveElement(f"generator.{row.device}") >= 0
            drawn = dss.CktElement.TotalPowers()
            assert (-drawn[0], -drawn[1]) == pytest.approx((row.p_kw, row.q_kvar), abs=0.005)
        if within_limits:
            assert 0.95 - 1e-6 <= seen.min() <= seen.max() <= 1.05 + 1e-6
            assert max(dss.PDElements.AllPctNorm(False)) <= 100.001


def _voltages_pu(dss, names):
    phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
    per_unit = phasors / np.maximum(np.abs(phasors), 1e-12) * dss.Circuit.AllBusMagPu()
    node = dict(zip(dss.Circuit.AllNodeNames(), per_unit, strict=True))

    def across(name):
        bus, first, *second = name.split(".")
        if second:
            return (node[f"{bus}.{first}"] - node[f"{bus}.{second[0]}"]) / np.sqrt(3)
        return node[name] - node.get(f"{bus}.4", 0)

    return np.abs([across(name) for name in names])
