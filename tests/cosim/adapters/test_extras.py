"""The adapters' libraries are optional."""

import subprocess
import sys
from pathlib import Path

import pytest

import cosim


def test_importing_cosim_imports_neither_library():
    code = (
        "import sys, cosim.cli; cosim.adapters; "
        "assert not {'gymnasium', 'helics'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(cosim.__file__).parents[1])


def test_a_missing_extra_names_the_remedy(monkeypatch, cli):
    for library in ("gymnasium", "helics"):
        monkeypatch.setitem(sys.modules, library, None)
    for module in ("gymnasium_env", "helics_connection", "helics_federate"):
        monkeypatch.delitem(sys.modules, f"cosim.adapters.{module}", raising=False)
    with pytest.raises(ImportError, match=r'pip install "\.\[gymnasium\]"'):
        cosim.adapters.FeederEnv("tiny")
    status, _, err = cli("federate", "tiny")
    assert status == 2 and 'pip install ".[helics]"' in err
