"""Two days on IEEE 123 with as much PV as load, uncoordinated and coordinated.

python examples/time_series.py
"""

import cosim

results = cosim.simulate(
    settings={"time.hours": 48, "fleet.pv_percent": 100, "feeder.regulators": "locked"},
    out="results/time-series",
)
print(results)

highest_pu = results.tables["voltages"].pivot_table("v_pu", "time", "case", aggfunc="max")
print("\nHighest voltage, pu", highest_pu.between_time("10:00", "15:00").round(4), sep="\n")
results.figure("changes", time="13:00").savefig("results/changes-at-one.png")
