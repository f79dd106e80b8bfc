"""Time PyDSS on the static time series of an exported circuit.

python pydss_series.py FOLDER    # FOLDER holds replay/ and tables/, from `cosim export`

It solves our circuit at our steps and tolerance, and keeps every node voltage and every line and
transformer current in HDF5. `seconds` covers compiling, stepping and storing. How its work differs:

- It replays the devices' setpoints from load shapes; we work them out, and carry their states.
- It judges no limits, keeps no source power, losses or taps, and writes no tables or report.
- It keeps complex currents at both ends of a branch; we keep the magnitude at the end loaded most.
- Its voltages are all to ground; ours are between phases on a bus that has no ground.
- It pins an older OpenDSS engine, that of dss-python 0.14.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import h5py
import pandas as pd
from loguru import logger
from pydss.common import ExportMode
from pydss.pydss_project import PyDssProject, PyDssScenario

# Its fastest ways to keep every node's voltage and every branch's current.
KEPT = {
    "Circuits": {"AllBusMagPu": {}},
    "Lines": {"Currents": {}},
    "Transformers": {"Currents": {}},
}


def create_project(folder: Path, scratch: Path) -> PyDssProject:
    """A project that steps through the replay, and does nothing but store what is KEPT."""
    times = pd.to_datetime(pd.read_csv(folder / "tables" / "inputs.csv").time, utc=True)
    step_s = (times[1] - times[0]).total_seconds()
    options = {
        "project": {
            "simulation_duration_min": len(times) * step_s / 60,
            "step_resolution_sec": step_s,
            "dss_file_absolute_path": True,
            "disable_pydss_controllers": True,
            "max_control_iterations": 200,
            "error_tolerance": 1e-8,  # PyDSS hands this to OpenDSS; start.dss has the same
        },
        "exports": {
            "export_results": True,
            "export_elements": False,
            "export_data_tables": False,
            "export_event_log": False,
            "export_data_in_memory": True,
            "hdf_max_chunk_bytes": 2**20,
        },
        "logging": {"enable_console": False, "enable_file": False, "log_time_step_updates": False},
    }
    scenario = PyDssScenario("static", exports={ExportMode.EXPORTS: KEPT})
    master = str(folder / "replay" / "Master.dss")
    return PyDssProject.create_project(
        scratch, "series", [scenario], options=options, master_dss_file=master
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time PyDSS on an exported time series.")
    parser.add_argument("folder", type=Path, help="holds replay/ and tables/")
    folder = parser.parse_args().folder.resolve()
    logger.remove()
    with tempfile.TemporaryDirectory() as scratch:
        project = create_project(folder, Path(scratch))
        start = time.perf_counter()
        project.run()
        seconds = time.perf_counter() - start
        with h5py.File(project.get_hdf_store_filename()) as store:
            v_pu = store["Exports/static/Circuits/ElementProperties/AllBusMagPu"][:]
    steps, nodes = v_pu.shape
    print(json.dumps({"seconds": seconds, "steps": steps, "nodes": nodes, "v_max_pu": v_pu.max()}))


if __name__ == "__main__":
    main()
