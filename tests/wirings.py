"""Small circuits that are wired in unusual ways, with the voltages that each should be judged by.

The expected voltmeters are worked out by hand from the windings. Each is given as the two nodes of
bus `end` between which it is connected, and its nominal voltage.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.plain_opendss import compile_master

HEAD = """
new circuit.c bus1=src basekv=12.47 pu=1.01 mvasc3=200 mvasc1=200
new linecode.oh nphases=3 r1=0.3 x1=0.6 r0=0.6 x0=1.8 c1=10 c0=5 units=km normamps=300
new line.main bus1=src bus2=pole linecode=oh length=3 units=km
new load.town bus1=pole kv=12.47 kw=70
"""
WIRE = "r1=.02 x1=.005 r0=.02 x0=.005 c1=0 c0=0 normamps=300"
LIGHTING = "phases=1 windings=3 kvas=[50 50 50] xhl=2 xht=2 xlt=1.4"
POWER = "phases=1 kvas=[50 50] xhl=2"
THREE_PHASE = "kvas=[150 150] xhl=3"
MV = 12470 / 3**0.5


@dataclass(frozen=True)
class Wired:
    text: str
    meters: dict[tuple[int, int], float]
    dead: tuple[str, ...] = ()
    bases: str = "12.47"  # the master's VoltageBases

    def write(self, with_bases=True):
        bases = f"set voltagebases=[{self.bases}]\ncalcv\n" if with_bases else ""
        return write(f"{HEAD}{self.text}\n{bases}")


def write(text, name="Master.dss"):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def solved(master):
    dss = compile_master(master)
    dss.Text.Commands(["set maxiterations=200 tolerance=1e-7", "solve"])
    return dss


def node_volts(dss):
    phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))


def wye(volts, neutral=0, phases=(1, 2, 3)):
    return {(phase, neutral): volts for phase in phases}


def delta(volts):
    return dict.fromkeys([(1, 2), (2, 3), (3, 1)], volts)


SHOP = f"""
new line.drop bus1=lv bus2=end {WIRE}
new load.lights phases=1 bus1=end.1 kv=.12 kw=7
new load.motor bus1=end conn=delta kv=.24 kw=14
"""
FARMS = "new line.on bus1=pole bus2=end linecode=oh length=3 units=km\n"
FARMS += "new load.farms phases=1 bus1=end.1 kv=7.2 kw=140\n"
WIRED = {
    "split-phase beside a 220 V level": Wired(
        f"""new transformer.t {LIGHTING} buses=[pole.1 lv.1.0 lv.0.2] kvs=[7.2 .12 .12]
new line.drop phases=2 bus1=lv.1.2 bus2=end.1.2 {WIRE}
new load.house phases=1 bus1=end.1.2 kv=.24 kw=7""",
        wye(120, phases=(1, 2)),
        bases="12.47 0.22",
    ),
    "split-phase with its neutral on node 3": Wired(
        f"""new transformer.t {LIGHTING} buses=[pole.2 lv.1.3 lv.3.2] kvs=[7.2 .12 .12]
new reactor.rod phases=1 bus1=lv.3 r=10 x=0
new line.drop bus1=lv bus2=end {WIRE}
new load.house phases=1 bus1=end.1.3 kv=.12 kw=7""",
        wye(120, 3, (1, 2)),
        bases="12.47 0.24",
    ),
    "two ungrounded wires": Wired(
        f"""new transformer.t {POWER} buses=[pole.1 end.1.2] kvs=[7.2 .24]
new load.pump phases=1 bus1=end.1.2 kv=.24 kw=7""",
        {(1, 2): 240},
        bases="12.47 0.208",
    ),
    "open four-wire delta": Wired(
        f"""new transformer.l {LIGHTING} buses=[pole.1 lv.1.0 lv.0.2] kvs=[7.2 .12 .12]
new transformer.p {POWER} buses=[pole.2 lv.2.3] kvs=[7.2 .24]{SHOP}""",
        wye(120, phases=(1, 2)) | delta(240),
        bases="12.47 0.24",
    ),
    "closed four-wire delta on a floating wye": Wired(
        f"""new transformer.l {LIGHTING} buses=[pole.1.4 lv.1.0 lv.0.2] kvs=[7.2 .12 .12]
new transformer.p {POWER} buses=[pole.2.4 lv.2.3] kvs=[7.2 .24]
new transformer.q {POWER} buses=[pole.3.4 lv.3.1] kvs=[7.2 .24]{SHOP}""",
        wye(120, phases=(1, 2)) | delta(240),
        bases="12.47 0.208",
    ),
    "four-wire delta with the high leg on node 2": Wired(
        f"""new transformer.l {LIGHTING} buses=[pole.3.1 lv.3.4 lv.4.1] kvs=[12.47 .12 .12]
new transformer.p {POWER} buses=[pole.1.2 lv.1.2] kvs=[12.47 .24]
new reactor.rod phases=1 bus1=lv.4 r=5 x=0
new line.drop phases=4 bus1=lv.1.2.3.4 bus2=end.1.2.3.4 {WIRE}
new load.lights phases=1 bus1=end.1.4 kv=.12 kw=7
new load.motor bus1=end conn=delta kv=.24 kw=14""",
        wye(120, 4, (1, 3)) | delta(240),
        bases="12.47 0.48 0.208",
    ),
    "four-wire delta with a separate centre-tapped coil": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole lv] conns=[delta delta] kvs=[12.47 .24]
new transformer.c {POWER} buses=[lv.1.0 lv.0.2] kvs=[.12 .12]{SHOP}""",
        wye(120, phases=(1, 2)) | delta(240),
        bases="12.47 0.24",
    ),
    "corner-grounded delta": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole lv.1.2.0] conns=[delta delta]
~ kvs=[12.47 .48]
new line.drop phases=2 bus1=lv.1.2 bus2=end.1.2 {WIRE}
new load.motor bus1=end.1.2.0 conn=delta kv=.48 kw=35""",
        {(1, 2): 480, (2, 0): 480, (1, 0): 480},
        bases="12.47 0.48",
    ),
    "delta with a corner earthed through a rod": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole lv] conns=[delta delta] kvs=[12.47 .24]
new reactor.rod phases=1 bus1=lv.3 r=1 x=0
new line.drop bus1=lv bus2=end {WIRE}
new load.motor bus1=end conn=delta kv=.24 kw=14""",
        delta(240),
        bases="12.47 0.48 0.24",
    ),
    "ungrounded wye": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole lv.1.2.3.4] conns=[delta wye]
~ kvs=[12.47 .48]
new line.drop bus1=lv bus2=end {WIRE}
new load.motor bus1=end conn=delta kv=.48 kw=35""",
        delta(480),
        bases="12.47 0.48",
    ),
    "delta with a grounding bank": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole end] conns=[delta delta] kvs=[12.47 .48]
new transformer.g {THREE_PHASE} buses=[end idle] conns=[wye delta] kvs=[.48 .48]
new load.lamp phases=1 bus1=end.2 kv=.277 kw=7""",
        wye(480 / 3**0.5),
        bases="12.47 0.48",
    ),
    "capacitor's star point on node 4": Wired(
        FARMS + "new capacitor.bank bus1=end bus2=end.4.4.4 kv=12.47 kvar=150", wye(MV)
    ),
    "load's star point on node 4": Wired(
        FARMS + "new load.mill bus1=end.1.2.3.4 kv=12.47 kw=70 model=2", wye(MV)
    ),
    "phases on nodes 4 to 6 and the neutral on node 1": Wired(
        f"""new transformer.t {THREE_PHASE} buses=[pole lv.1.2.3.7] conns=[delta wye] kvs=[12.47 .4]
new reactor.rod phases=1 bus1=lv.7 r=2 x=0
new line.drop phases=4 bus1=lv.1.2.3.7 bus2=end.4.5.6.1 {WIRE}
new load.house phases=1 bus1=end.5.1 kv=.23 kw=14""",
        wye(400 / 3**0.5, 1, (4, 5, 6)),
        bases="12.47 0.4",
    ),
    "multi-grounded neutral shared with a service": Wired(
        f"""new line.on phases=2 bus1=pole.1.0 bus2=far.1.5 {WIRE}
new reactor.rod phases=1 bus1=far.5 r=25 x=0
new transformer.t {LIGHTING} buses=[far.1.5 end.1.5 end.5.2] kvs=[7.2 .12 .12]
new reactor.bond phases=1 bus1=far.5 bus2=end.5 r=.001 x=0
new load.house phases=1 bus1=end.1.5 kv=.12 kw=7""",
        wye(120, 5, (1, 2)),
        bases="12.47 0.208",
    ),
    "floating phases": Wired(
        """new line.cutout phases=1 bus1=pole.2 bus2=tap.2 switch=yes normamps=200
new line.spur bus1=tap bus2=end linecode=oh length=3 units=km
new load.farms phases=1 bus1=end.2 kv=7.2 kw=140""",
        wye(MV, phases=(2,)),
        dead=("tap.1", "tap.3", "end.1", "end.3"),
    ),
    "open conductor before a delta winding": Wired(
        f"""{FARMS}open line.on 1 2
new transformer.t {THREE_PHASE} buses=[end lv] conns=[delta wye] kvs=[12.47 .48]
new load.fed phases=1 bus1=lv.1 kv=.277 kw=7""",
        wye(MV, phases=(1, 3)),
        dead=("end.2", "lv.2", "lv.3"),
        bases="12.47 0.48",
    ),
}
