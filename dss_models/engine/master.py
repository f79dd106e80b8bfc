"""Run a master file's commands in their own order, and keep what its `Set` and `Solve` did.

A study compiles the circuit's definition many times, without the master's own study. Whatever that
study leaves behind in the circuit is therefore read here, once, and appended to the definition as
plain edits.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from dss_models.circuit import Circuit, Command, MasterStudy
from dss_models.engine.instance import Engine, is_control
from dss_models.engine.metering import LEAST_ITERATIONS
from dss_models.engine.switches import pending_operations, switched_elements
from dss_models.errors import FeederError
from dss_models.network.existing import SeriesMode
from dss_models.network.positions import Positions, conductor_commands, read_positions
from dss_models.syntax import quote

# A time series is solved only if a later command depends on where it ends, and then for at most
# this many steps, which is a leap year of hours.
MOST_SERIES_STEPS = 8784

_SERIES_MODES: dict[int, SeriesMode] = {1: "daily", 2: "yearly", 6: "duty"}
_CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
# Fault, harmonic, dynamic and Monte Carlo studies and the like, by the first letters of their
# modes.
_OTHER_MODE = re.compile(r"set mode=\W?(f|h|dy|m|a|p|l|t)", re.IGNORECASE)
# These commands make the result of an earlier `Solve` last.
_KEEPS_SOLUTION = re.compile(
    r"allocateloads|set controlmode=|disable \W?\w+control|"
    r"(batch)?edit \W?\w+control\..*(enabled|maxtapchange)="
)
_DISPATCH_SETTING = re.compile(r"set (defaultdaily|defaultyearly|pricecurve|pricesignal)=")


class MasterRun:
    """A circuit after every command of its master file, in an OpenDSS engine of its own.

    `circuit` is the circuit to study. The engine stays open so that the study's starting point can
    be compared with it.
    """

    def __init__(self, given: Circuit) -> None:
        self.engine, self._given = Engine(given), given
        self._warnings: list[str] = []
        self._notes: list[str] = []
        self._series = MasterStudy()
        self._in_other_mode = self._series_has_started = self._skipped_solve = False
        try:
            self._send_commands()
            self.circuit = self._circuit_as_left()
        except BaseException:
            self.engine.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()

    @property
    def _dss(self) -> Any:
        return self.engine.circuit

    def _send_commands(self) -> None:
        commands = self._given.commands
        keeping = [n for n, command in enumerate(commands) if _KEEPS_SOLUTION.match(command.text)]
        if not any(re.match(r'new "?circuit\.', command.text) for command in commands):
            self.engine.compile()  # This raises the error that says so.
        self.engine.clear()
        for number, command in enumerate(commands):
            if command.role == "circuit":
                self.engine.define(command)
            elif command.role == "solve":
                self._solve_if_needed(command, is_kept=bool(keeping) and number < keeping[-1])
            elif command.text.startswith("set mode="):
                self._set_mode(command)
            # A command that carries on from a `Solve` can crash OpenDSS if that was left out.
            elif command.text.startswith("set ") or not self._skipped_solve:
                self._send_setting(command)
        if self._dss.Solution.Mode in _SERIES_MODES and not self._series_has_started:
            self._series = self._series_here()

    def _set_mode(self, command: Command) -> None:
        self._in_other_mode, self._series_has_started = bool(_OTHER_MODE.match(command.text)), False
        if self._in_other_mode:
            self._warnings.append(
                f"{command.origin}: the master's study with {command.text.removeprefix('set ')} "
                "is not run, so the circuit is studied as it stands without it. Only the modes "
                "snapshot, daily, yearly and duty are followed."
            )
        else:
            self._send_setting(command)

    def _solve_if_needed(self, command: Command, is_kept: bool) -> None:
        """Carry out a `Solve` that is a snapshot, or a time series whose result `is_kept`."""
        is_series = self._dss.Solution.Mode in _SERIES_MODES and not self._in_other_mode
        if is_series and not self._series_has_started:
            self._series, self._series_has_started = self._series_here(), True
        self._skipped_solve = self._in_other_mode or (is_series and not is_kept)
        if not self._skipped_solve:
            self._solve(command)

    def _send_setting(self, command: Command) -> None:
        try:
            self.engine.send(command.text, command.origin)
        except FeederError as error:
            self._warnings.append(f"{error} The study goes on without it.")

    def _solve(self, command: Command) -> None:
        """Carry out a `Solve` with no fault applied, and with enough iterations for any feeder."""
        solution = self._dss.Solution
        solution.MaxIterations = max(solution.MaxIterations, LEAST_ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, LEAST_ITERATIONS)
        if solution.Mode in _SERIES_MODES and solution.Number > MOST_SERIES_STEPS:
            self._warnings.append(
                f"{command.origin}: only the first {MOST_SERIES_STEPS:,} of {solution.Number:,} "
                "steps were solved, so the taps or loads that the master then keeps may differ. "
                "Write them into the circuit."
            )
            solution.Number = MOST_SERIES_STEPS
        self.engine.run(["batchedit fault..* enabled=no"])
        with suppress(FeederError):  # Opening the circuit gives the cause, if it is still there.
            self.engine.solve(advance=True)

    def _series_here(self) -> MasterStudy:
        """Describe the time series that a `Solve` would now start.

        A mode in which none of the loads has a shape is taken for an oversight, if they have
        others.
        """
        solution = self._dss.Solution
        mode = _SERIES_MODES[solution.Mode]
        shapes = [(load.daily, load.Yearly, load.duty or load.daily) for load in self._dss.Loads]
        column = list(_SERIES_MODES.values()).index(mode)
        if any(map(any, shapes)) and not any(each[column] for each in shapes):
            self._warnings.append(
                f"The master sets up a {mode} study, in which OpenDSS holds the loads at their "
                f"nameplate because none has a {mode} shape. This study uses the shapes that they "
                "have."
            )
            return MasterStudy()
        return MasterStudy(
            mode, solution.StepSize / 3600, read_positions(self._dss), solution.dblHour
        )

    def _circuit_as_left(self) -> Circuit:
        """Return the definition with edits for what the master did, and return to snapshot mode."""
        given, dss = self._given, self._dss
        control_mode = _CONTROL_MODES[dss.Solution.ControlMode]
        left, names = read_positions(dss), [name.lower() for name in dss.AllElementNames]
        allocates = any(command.text.startswith("allocateloads") for command in given.commands)
        moving = (
            Positions({}, {}) if control_mode == "off" else read_positions(dss, only_moving=True)
        )
        edits = []
        if control_mode == "off":
            # The regulators stay in the circuit, so that `feeder.taps` can name them.
            stopped = [n for n in names if is_control(n) or n.startswith("gendispatcher.")]
            edits += [f"disable {quote(n)}" for n in stopped if not n.startswith("regcontrol.")]
        if allocates or any(command.role != "circuit" for command in given.commands):
            edits += self._frozen_commands(left.without(moving), names, control_mode == "off")
        self._warnings += self._unapplied_settings(control_mode)
        if dss.Solution.Mode != 0:
            switches = conductor_commands(dss, switched_elements(self._dss, names))
            self.engine.run(["set mode=snapshot", *switches, *left.commands()])
        edits += self._load_commands(allocates) + self._generator_commands()
        master = replace(
            self._series,
            left=moving,
            clock_h=dss.Solution.dblHour,
            controls_off=control_mode == "off",
            dispatch_settings=tuple(
                c.text
                for c in given.commands
                if c.role == "setting" and _DISPATCH_SETTING.match(c.text)
            ),
        )
        # The allocated loads are among the edits. Allocating again would lack the master's options.
        commands = tuple(c for c in given.commands if not c.text.startswith("allocateloads"))
        circuit = replace(
            given,
            commands=commands,
            master=master,
            notes=(*self._notes, *given.notes),
            warnings=(*given.warnings, *self._warnings),
        )
        return circuit.extended(edits, "what the master's own commands did")

    def _frozen_commands(
        self, frozen: Positions, names: list[str], controls_off: bool
    ) -> list[str]:
        """Return edits that keep the `frozen` taps and capacitors, and every controlled switch.

        The switch controls are disabled, or they would repeat what they did in the master's solves.
        """
        controls = [name for name in names if name.startswith("swtcontrol.")]
        return [
            *frozen.commands(),
            *(f"disable {quote(name)}" for name in controls),
            *conductor_commands(self._dss, switched_elements(self._dss, controls)),
            *([] if controls_off else pending_operations(self._dss)),
        ]

    def protection_of(self, element: str) -> str:
        """Return the fuse, relay, recloser or switch control that operates an element, if any."""
        names = (name.lower() for name in self._dss.AllElementNames)
        return next(
            (name for name in names if switched_elements(self._dss, [name]) == [element]), ""
        )

    def _load_commands(self, allocates: bool) -> list[str]:
        """Return edits that give each load its allocated and grown power."""
        year = self._dss.Solution.Year
        if not (allocates or year):
            return []
        loads = [(e.Name, e.kW, e.kvar, e.PF, e.Growth.lower()) for e in self._dss.Loads]
        growth = {shape: self._growth(shape) if year else 1.0 for shape in {e[-1] for e in loads}}
        commands = []
        for name, kw, kvar, power_factor, shape in loads:
            size = f"kw={kw * growth[shape]!r}"
            # Setting kW alone keeps the power factor, which a shape in kW may need.
            if not kw or kw * kvar * power_factor < 0:
                size += f" kvar={kvar * growth[shape]!r}"
            if allocates or growth[shape] != 1:
                commands.append(f"edit {quote(f'load.{name}')} {size}")
        if set(growth.values()) - {1.0}:
            factors = " to ".join(dict.fromkeys(f"{f(growth.values()):.4g}" for f in (min, max)))
            self._notes.append(
                f"The loads have grown to the master's Year={year}, to {factors} times their kW."
            )
        return commands

    def _growth(self, shape: str) -> float:
        """Return the factor by which loads with this growth shape have grown, as OpenDSS finds it.

        It is the power of a load of 1 kW on a source of its own, which is then switched off.
        """
        name = f"cosim_growth{self._dss.NumCktElements}"
        elements, growth = (
            (f"vsource.{name}", f"load.{name}"),
            f"growth={quote(shape)}" * bool(shape),
        )
        self.engine.run(
            [
                f"new {elements[0]} bus1={name} phases=1 basekv=1",
                f"new {elements[1]} bus1={name} phases=1 kv=1 kw=1 pf=1 status=fixed {growth}",
            ]
        )
        self.engine.solve(frozen=True)
        drawn = self._active(elements[1])
        factor = drawn.CurrentsMagAng[0] * drawn.VoltagesMagAng[0] / 1e3
        self.engine.run(f"disable {element}" for element in elements)
        return round(float(factor), 9)

    def _generator_commands(self) -> list[str]:
        """Return edits that apply `GenMult`, which itself would scale the study's devices too."""
        factor, commands = self._dss.Solution.GenMult, []
        if factor == 1 or not self._dss.Generators.Count:
            return []
        for name in [generator.Name for generator in self._dss.Generators if not generator.Status]:
            properties = self._active(f"generator.{name}").Properties
            kw, kvar = (factor * float(properties(key).Val) for key in ("kw", "kvar"))
            limits = " ".join(
                f"{key}={properties(key).Val}" for key in ("maxkvar", "minkvar", "kva")
            )
            commands.append(f"edit {quote(f'generator.{name}')} kw={kw!r} kvar={kvar!r} {limits}")
        self._notes.append(f"The circuit's own generators are scaled by its GenMult={factor:g}.")
        return commands

    def _unapplied_settings(self, control_mode: str) -> Iterator[str]:
        """Yield a warning for each setting that affects the results and is not kept."""
        solution = self._dss.Solution
        if solution.LoadMult != 1:
            yield (
                f"The master's LoadMult={solution.LoadMult:g} is not applied. inputs.load_scale "
                "scales the load."
            )
        if any(
            re.match(r"set loadmodel=\W?a", c.text, re.IGNORECASE) for c in self._given.commands
        ):
            yield (
                "The master's LoadModel=admittance is not applied: each load keeps its own model. "
                'The edit "BatchEdit Load..* model=2" makes every load an impedance.'
            )
        if any(command.text.startswith("set frequency=") for command in self._given.commands):
            yield (
                "The master's Set Frequency is not applied: a study runs at the circuit's base "
                "frequency. Put Set DefaultBaseFrequency before New Circuit to change that."
            )
        if control_mode not in ("off", "static"):
            yield (
                f"The master's ControlMode={control_mode}, which the duty mode implies, is not "
                "applied: the controls settle within each step, in the order of their delays."
            )

    def _active(self, element: str) -> Any:
        self._dss.SetActiveElement(element)
        return self._dss.ActiveCktElement
