"""Generated scripts must give the same circuit through our parser as in plain OpenDSS.

For a long run, give a number of seeds: `COSIM_FUZZ_SEEDS=5000 pytest tests/dss_models/test_fuzz.py`
"""

import os
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from dss_models.engine.instance import Engine
from dss_models.parsing.reader import parse_circuit
from tests.plain_opendss import compile_master
from tests.script_generator import ScriptGenerator

SEEDS = int(os.environ.get("COSIM_FUZZ_SEEDS", "50"))
OPTIONS = (
    "hour sec year tolerance maxiterations loadmult %growth genmult pricesignal earthmodel "
    "controlmode numallociterations voltagebases"
)
# OpenDSS answers a query for these with whatever is in its memory.
UNREADABLE = {"Capacitor": {"CMatrix"}, "Transformer": {"WdgCurrents"}}


def described(dss):
    """Return every option, every property of every object, and which conductors are open."""
    circuit, found = dss.ActiveCircuit, {}
    for option in OPTIONS.split():
        dss.Text.Command = f"get {option}"
        found[option] = dss.Text.Result
    for kind in dss.Classes:
        dss.SetActiveClass(kind)
        for index, _ in enumerate(dss.ActiveClass):
            element = circuit.ActiveDSSElement
            found[kind, index] = re.sub(r"_duplicate\d+$", "", element.Name)
            for name in set(element.AllPropertyNames) - UNREADABLE.get(kind, set()):
                found[kind, index, name] = element.Properties(name).Val.lower()
            if kind == "Line":
                is_open = circuit.ActiveCktElement.IsOpen
                found[kind, index, "open"] = [is_open(t, c) for t in (1, 2) for c in (1, 2, 3)]
    return found


def solved(dss):
    circuit = dss.ActiveCircuit
    circuit.Solution.Solve()
    return circuit.AllNodeNames, np.array(circuit.AllBusVolts)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_generated_script_is_read_as_plain_opendss_reads_it(seed):
    for name, text in ScriptGenerator(seed).files().items():
        Path(name).write_bytes(text.encode())
    plain = compile_master(Path("master.dss")).to_dss_python()
    circuit = parse_circuit("master.dss")
    with closing(Engine(circuit)) as engine:
        engine.clear()
        engine.run(command.text for command in circuit.commands)
        ours = engine._context
        assert described(ours) == described(plain)
        (our_nodes, our_volts), (nodes, volts) = solved(ours), solved(plain)
    assert our_nodes == nodes
    assert our_volts == pytest.approx(volts, rel=1e-9, abs=1e-6, nan_ok=True)
