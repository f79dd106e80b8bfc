"""`cosim export`: a run as a circuit for plain OpenDSS."""

from pathlib import Path

import pandas as pd

from cosim.errors import InputError
from cosim.results.folder import replacing, write_files
from cosim.results.store import Results
from cosim.study.load import Location
from dss_models.circuit import SCRIPT_NAME
from dss_models.export import START_NAME, Replay, Wiring, replay_files
from scenarios.arrays import FloatArray


def export(results: Results | Location, *, to: Location, case: str | None = None) -> Path:
    """Write `to/Master.dss`, in which each `Solve` advances one step of the case, and return it."""
    results = Results.of(results)
    cases = list(results.summary["cases"])
    if case is None and len(cases) == 1:
        case = cases[0]
    if case is None or case not in cases:
        raise InputError(f"These results hold {' and '.join(cases)}. Choose one with --case.")
    if not {SCRIPT_NAME, START_NAME} <= set(results.circuit):
        raise InputError("These results have lost their circuit folder. Run their study again.")
    with replacing(Path(to), "exports") as folder:
        write_files(folder, replay_files(results.circuit, _replay(results, case)))
    return Path(to) / "Master.dss"


def _replay(results: Results, case: str) -> Replay:
    period, steps = results.summary["period"], len(results.tables["inputs"])
    devices, dispatch = (
        table[table["case"] == case]
        for table in map(results.tables.__getitem__, ("devices", "dispatch"))
    )

    def by_step(column: pd.Series) -> FloatArray:
        return column.to_numpy(float).reshape(steps, len(column) // steps)

    load_pu = by_step(results.tables["loads"]["load_pu"])
    wiring = devices[["terminal", "phases", "connection", "kv"]]
    return Replay(
        title=f"The {case} case: {period['step_minutes']}-minute steps from {period['start']}.",
        step_minutes=period["step_minutes"],
        loads=tuple(results.tables["loads"]["load"][: load_pu.shape[1]]),
        load_pu=load_pu,
        devices=tuple(devices["device"]),
        wirings=[Wiring(*row) for row in wiring.itertuples(index=False)],
        p_kw=by_step(dispatch["p_kw"]),
        q_kvar=by_step(dispatch["q_kvar"]),
    )
