"""A balanced two-bus feeder, and its power flow in closed form."""

from pathlib import Path

import numpy as np

KV = 12.47
R_OHM, X_OHM = 6.0, 8.0
PHASE_V = 1e3 * KV / np.sqrt(3)


def write_two_bus(kw=350, kvar=0, amps=400, extra=""):
    path = Path("two_bus.dss").resolve()
    path.write_text(f"""
new circuit.two bus1=near basekv={KV} pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
new line.only bus1=near bus2=far r1={R_OHM} x1={X_OHM} r0={R_OHM} x0={X_OHM}
~ c1=0 c0=0 normamps={amps}
new load.town bus1=far kv={KV} kw={kw} kvar={kvar} vminpu=0.01 vlowpu=0.005 vmaxpu=2
{extra}
set voltagebases=[{KV}]
calcv
""")
    return path


def two_bus_flow(load_kw, load_kvar):
    """Far voltage (pu), current (A) and losses (kW), from V⁴ + (2(RP + XQ) - E²) V² + Z²S² = 0."""
    p, q = load_kw * 1e3 / 3, load_kvar * 1e3 / 3
    half = PHASE_V**2 / 2 - (R_OHM * p + X_OHM * q)
    volts = np.sqrt(half + np.sqrt(half**2 - (R_OHM**2 + X_OHM**2) * (p**2 + q**2)))
    amps = np.hypot(p, q) / volts
    return volts / PHASE_V, amps, 3 * R_OHM * amps**2 / 1e3
