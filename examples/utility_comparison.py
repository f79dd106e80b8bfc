"""Check our power flow of a feeder against the utility's own OpenDSS study of it.

    python examples/utility_comparison.py [MASTER [EXPORTS]]

EXPORTS is a folder of the utility's `Export Voltages` and `Export Currents` files. Without it,
plain OpenDSS solves MASTER as it stands. Without MASTER, the bundled IEEE 123 is used.
"""

import sys

import cosim

master = sys.argv[1] if len(sys.argv) > 1 else "ieee123"
theirs = sys.argv[2] if len(sys.argv) > 2 else master

ours = cosim.check(feeder=master)
found = cosim.compare(ours, theirs, case="snapshot", out="results/utility")
print(found)
print(found.tables["voltage_differences"][["node", "a", "b", "difference"]].head())
if not found.summary["passed"]:
    sys.exit("The two differ. Open results/utility/report.html to see where.")
