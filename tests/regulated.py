"""A feeder with a step regulator halfway along it, and the means to vary its controls."""

from pathlib import Path

CONTROL = "vreg=122 band=2 ptratio=60 ctprim=200"
REGULATOR = (
    "new transformer.reg phases=3 buses=[mid out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1"
)
ONLY_PV = {"fleet": {"battery_percent": 0, "heat_pump_percent": 0, "ev_percent": 0}}
STATIC = ONLY_PV | {"dispatch.cases": "static"}


def write_regulated(control="", extra="", regulator=REGULATOR, amps=300):
    path = Path("regulated.dss").resolve()
    path.write_text(f"""
new circuit.elm basekv=12.47 pu=1.0 bus1=sub mvasc3=200 mvasc1=180
new linecode.oh nphases=3 r1=0.4 x1=0.5 r0=0.8 x0=1.5 c1=0 c0=0 units=km normamps={amps}
new line.main bus1=sub bus2=mid linecode=oh length=2 units=km
{regulator}
new regcontrol.reg transformer=reg winding=2 {CONTROL} {control}
new line.onward bus1=out bus2=far linecode=oh length=7 units=km
new load.town bus1=far kv=12.47 kw=1500 pf=0.95 vminpu=0.7 vmaxpu=1.3
new load.farm bus1=far.2 phases=1 kv=7.2 kw=200 pf=0.95 vminpu=0.7 vmaxpu=1.3
{extra}
set voltagebases=[12.47]
calcv
""")
    return path
