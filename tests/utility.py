"""A utility's own study: small circuits, and what plain OpenDSS exports of them."""

import re
from pathlib import Path

from tests.plain_opendss import compile_master

# A cable that charges, a line wired in reverse order, an unrated line, an ungrounded delta, a
# split-phase service, a neutral that is not ground, and buses whose names look like numbers.
MIXED = """
new circuit.mixed bus1=grid basekv=12.47 mvasc3=200 mvasc1=200
new linecode.cable nphases=3 r1=0.2 x1=0.15 r0=0.6 x0=0.4 c1=300 c0=300 units=km normamps=300
new line.cable bus1=grid bus2=83 linecode=cable length=6 units=km
new line.turned phases=2 bus1=83.3.1 bus2=84.3.1 r1=0.5 x1=0.5 r0=1 x0=1 c1=0 c0=0 normamps=100
new line.unrated bus1=83 bus2=far linecode=cable length=3 units=km normamps=0
new transformer.delta buses=[far mill] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
new transformer.service phases=1 windings=3 buses=[84.3 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.3 %noloadloss=0.2 %imag=0.5
new transformer.farm buses=[83 farm.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[150 150]
new reactor.earth phases=1 bus1=farm.4 r=0.01 x=0
new line.barn phases=2 bus1=farm.1.4 bus2=barn.1.4 r1=0.1 x1=0.02 r0=0.1 x0=0.02 c1=0 c0=0
new load.mill phases=1 bus1=mill.1.2 conn=delta kv=0.48 kw=150 kvar=70
new load.kitchen phases=1 bus1=home.1 kv=0.12 kw=2 kvar=1
new load.dryer phases=1 bus1=home.2 kv=0.12 kw=9 kvar=1
new load.barn phases=1 bus1=barn.1.4 kv=0.277 kw=10 kvar=2
new load.village phases=1 bus1=84.1 kv=7.2 kw=200 kvar=80
set voltagebases=[12.47 0.48 0.208]
calcvoltagebases
"""


def write_master(text, name="utility/Master.dss"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def export_steps(master, folder, kinds=("voltages", "currents"), numbers=(1, 2, 3)):
    """One Solve for each number, and one export of each kind after it."""
    dss, folder = compile_master(master), Path(folder).resolve()
    folder.mkdir(exist_ok=True)
    for number in numbers:
        dss.Text.Command("solve")
        for kind in kinds:
            path = folder / f"{kind}_{number}.csv"
            dss.Text.Command(f'export {kind} "{path}"')
    return folder


def export_monitors(master, folder, monitors, solves=3):
    """`monitors` gives each one's definition by its name."""
    dss, folder = compile_master(master), Path(folder).resolve()
    folder.mkdir(exist_ok=True)
    dss.Text.Command(f'set datapath="{folder}"')
    for name, definition in monitors.items():
        dss.Text.Command(f"new monitor.{name} {definition}")
    for _ in range(solves):
        dss.Text.Command("solve")
    dss.Text.Command("export monitors all")
    return folder


def plant(path, row, column, change):
    """Change one number of an export: that in the row that begins with `row`."""
    lines = [line.split(",") for line in Path(path).read_text().splitlines()]
    place = [name.strip() for name in lines[0]].index(column)
    (cells,) = (cells for cells in lines if re.fullmatch(row, cells[0].strip('"'), re.IGNORECASE))
    cells[place] = str(change(float(cells[place])))
    Path(path).write_text("".join(",".join(cells) + "\n" for cells in lines))
