from pathlib import Path

import cosim
from tests.plain_opendss import assert_replays


def test_hundreds_of_voltages_that_rise_together_are_brought_down_together(tmp_path):
    """200 services, each on a transformer of its own, so no one of them can speak for another."""
    lines = ["new circuit.c bus1=p0 basekv=12.47 pu=1.04"]
    for n in range(1, 201):
        lines += [
            f"new line.p{n} bus1=p{n - 1} bus2=p{n} r1=.01 x1=.025 r0=.03 x0=.07 normamps=600",
            f"new transformer.t{n} phases=1 buses=[p{n}.{n % 3 + 1} s{n}.1] kvs=[7.2 0.24]",
            f"~ kvas=[{25 + n % 7 * 5} {25 + n % 7 * 5}] xhl=2.5 %loadloss=1.2",
            f"new load.h{n} phases=1 bus1=s{n}.1 kv=0.24 kw=10.5",
        ]
    Path("long.dss").write_text("\n".join(lines))
    settings = {"time": {"start": "2021-05-15T12:00", "hours": 2}, "fleet.pv_percent": 130}
    results = cosim.simulate(feeder="long.dss", settings=settings)
    static, dynamic = results.summary["cases"].values()
    assert static["violations"] > 2 * 150  # enough to be aggregated, in both steps
    assert (dynamic["violations"], dynamic["curtailed_kwh"]) == (0, 0)
    assert_replays(results, "dynamic", tmp_path / "replay")
