"""A bus's capacity by bisection, in plain OpenDSS on an exported circuit, with none of our code."""

from pathlib import Path

import numpy as np
import opendssdirect


class Bisection:
    """Limits are 0.95 to 1.05 pu, normal ratings and a 3 % change, or no worse than without."""

    def __init__(self, master: Path, steps: int, dss=None) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self._owner = dss or opendssdirect.dss.NewContext()
        self._dss, self._master, self._steps = self._owner.to_dss_python(), master, steps

    def connect(self, terminal: str, phases: int, kv: float, profile: np.ndarray) -> None:
        text, self._circuit = self._dss.Text, self._dss.ActiveCircuit
        text.Command = f'compile "{self._master.resolve()}"'
        minutes = self._circuit.Solution.StepSize / 60
        shape = " ".join(map(str, profile))
        wiring = (
            "wye" if len(terminal.split(".")) == phases + 2 and terminal[-1] in "04" else "delta"
        )
        text.Command = (
            f"new loadshape.project npts={self._steps} minterval={minutes} mult=[{shape}]"
        )
        text.Command = (
            f"new generator.project phases={phases} bus1={terminal} conn={wiring} kv={kv} kw=0 "
            "pf=1 vminpu=0.3 vmaxpu=3 yearly=project"
        )
        self._regulators = list(
            dict.fromkeys((c.Transformer, c.TapWinding) for c in self._circuit.RegControls)
        )
        self._start, self._active, base = self._taps(), profile != 0, []
        for _ in range(self._steps):
            self._circuit.Solution.Solve()
            base.append((*self._readings(), self._taps()))
        self._v_pu, loading = (np.array([step[part] for step in base]) for part in range(2))
        self._base_taps, self._judged = [step[2] for step in base], self._v_pu.min(axis=0) > 0.5
        self._high = np.where(self._v_pu > 1.05, self._v_pu + 0.002, 1.05)
        self._low = np.where(self._v_pu < 0.95, self._v_pu - 0.002, 0.95)
        self._most = np.where(loading > 100, loading + 1, 100)

    def capacity_kw(self, ceiling_kw: float, criteria=("thermal", "voltage", "change")) -> float:
        low, high = 0.0, ceiling_kw
        if self.holds(high, criteria):
            return high
        while high - low > max(0.005 * high, 0.01):
            middle = (low + high) / 2
            low, high = (middle, high) if self.holds(middle, criteria) else (low, middle)
        return low

    def holds(self, kw: float, criteria=("thermal", "voltage", "change")) -> bool:
        self._dss.Text.Command = f"edit generator.project kw={kw} kvar=0"
        return all(
            self._runs(frozen, criteria) for frozen in (False, True)[: 1 + ("change" in criteria)]
        )

    def _runs(self, frozen: bool, criteria) -> bool:
        solution, taps = self._circuit.Solution, self._start
        solution.dblHour, solution.ControlMode = 0, -1 if frozen else 0
        self._set_taps(taps)
        self._dss.YMatrix.SolutionInitialized = False
        for step in range(self._steps):
            if frozen and not self._active[step]:
                solution.dblHour += solution.StepSize / 3600
                continue
            if frozen and taps != self._base_taps[step]:
                self._set_taps(taps := self._base_taps[step])
            try:
                solution.Solve()
            except opendssdirect.DSSException:  # its controls never settle
                return False
            if not solution.Converged or not self._within(step, frozen, criteria):
                return False
        return True

    def _within(self, step: int, frozen: bool, criteria) -> bool:
        if frozen:
            change = np.abs(self._circuit.AllBusVmagPu - self._v_pu[step])
            return change[self._judged].max() <= 0.03 + 1e-7
        v_pu, loading = self._readings()
        outside = np.maximum(v_pu - self._high[step], self._low[step] - v_pu)[self._judged]
        return not (
            ("voltage" in criteria and outside.max() > 1e-7)
            or ("thermal" in criteria and (loading > self._most[step] + 1e-4).any())
        )

    def _readings(self) -> tuple[np.ndarray, np.ndarray]:
        return self._circuit.AllBusVmagPu, self._circuit.PDElements.AllPctNorm(False)

    def _taps(self) -> list[float]:
        transformer, taps = self._circuit.Transformers, []
        for name, winding in self._regulators:
            transformer.Name, transformer.Wdg = name, winding
            taps.append(transformer.Tap)
        return taps

    def _set_taps(self, taps: list[float]) -> None:
        transformer = self._circuit.Transformers
        for (name, winding), tap in zip(self._regulators, taps, strict=True):
            transformer.Name, transformer.Wdg, transformer.Tap = name, winding, tap
