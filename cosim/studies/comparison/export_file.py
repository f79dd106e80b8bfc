"""Read one file that OpenDSS exported. Its kind is recognised by its header, not its name."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.studies.comparison.side import HOUR_MS
from dss_models.engine.metering import conductor_name
from dss_models.network.model import ComplexArray, FloatArray, IntArray
from scenarios.readers.sheets import TEXT, Sheet, read_sheets
from scenarios.readers.tabular import Table, head, normalised_name

READABLE = "Export Voltages, Currents, ElemVoltages or ElemCurrents, or a monitor in mode 0"
# Export Voltages writes the magnitude with six digits, and the per-unit value and the base with
# five. Rounding alone can therefore make the two voltages disagree by about this much, per unit.
_ROUNDING = 1.2e-4


@dataclass(frozen=True)
class ExportedSolution:
    """One power flow, from `Export Voltages`, `Currents`, `ElemVoltages` or `ElemCurrents`."""

    kind: str
    values: pd.Series  # volts by node or by conductor, or amps by conductor
    base_v: dict[str, float] = field(default_factory=dict)  # by bus
    # The volts that the pu column implies. This is set only if they disagree with the Magnitude
    # column.
    volts_from_pu: pd.Series | None = None


@dataclass(frozen=True)
class MonitorSamples:
    """The samples in a monitor's export. `volts` and `amps` are [sample, conductor]."""

    stamps: IntArray  # milliseconds from OpenDSS's hour 0
    volts: ComplexArray
    amps: ComplexArray
    has_angles: bool


@dataclass(frozen=True)
class _Rows:
    """The data rows of an export, with methods that read and check their cells."""

    sheet: Sheet
    header: list[str]  # the columns' names, reduced to lower-case letters and digits
    cells: pd.DataFrame

    def numbers(self, columns: Sequence[str] | slice) -> FloatArray:
        """Return the columns as numbers, [row, column], with NaN for each empty cell.

        All the cells are parsed together, so that any one of them can reveal the decimal mark.
        """
        if isinstance(columns, slice):
            block = self.cells.iloc[:, columns]
        else:
            self._check_columns(columns)
            block = self.cells.iloc[:, [self.header.index(name) for name in columns]]
        cells = pd.array(block.to_numpy(object).ravel(), dtype=TEXT)
        stacked = pd.DataFrame({"the cell": cells}, index=block.index.repeat(block.shape[1]))
        table = Table(self.sheet.source, stacked, delimiter=self.sheet.delimiter)
        return table.numbers("the cell").reshape(block.shape)

    def names(self, column: str) -> list[str]:
        """Return a column of bus or element names in lower case. Each must be unique."""
        cells = self.cells.iloc[:, self.header.index(column)].astype(str)
        names = cells.str.replace(r'^="(.*)"$', r"\1", regex=True).str.strip('" ').str.lower()
        self.refuse(names == "", f"names no {column}. Export the file again.")
        self.refuse(
            names.duplicated(),
            f"repeats an earlier {column}. Keep each step in a numbered file of its own.",
        )
        return names.tolist()

    def refuse_missing(self, missing: np.ndarray) -> None:
        """Raise an error for the first row that has a cell marked as `missing`."""
        self.refuse(
            missing.reshape(len(self.cells), -1).any(axis=1),
            "lacks a number. The file is cut short or the power flow diverged; export it again.",
        )

    def refuse(self, wrong: np.ndarray | np.bool_ | pd.Series, cause: str) -> None:
        """Raise `FILE, line N CAUSE` for the first row marked `wrong`, if any."""
        if wrong.any():
            line = self.cells.index[int(np.argmax(wrong))]
            raise InputError(f"{self.sheet.source}, line {line} {cause}")

    def matching_columns(self, pattern: str) -> list[tuple[str, ...]]:
        """Return the regular expression's groups for each column name that matches it."""
        return [found.groups() for name in self.header if (found := re.fullmatch(pattern, name))]

    def _check_columns(self, columns: Sequence[str]) -> None:
        for name in columns:
            if self.header.count(name) != 1:
                raise InputError(
                    f"{self.sheet.source} needs one column named {name}, and has "
                    f"{self.header.count(name)}. Export the file again."
                )


def read_export(path: Path) -> list[ExportedSolution | MonitorSamples]:
    """Return the export on each sheet of a file, skipping sheets that cannot be compared."""
    found = []
    for sheet in read_sheets(path):
        heads = [sheet.header] if sheet.header else head(sheet)
        for row, names in enumerate(heads):
            header = [normalised_name(name) for name in names]
            if reader := _reader(set(header)):
                cells = sheet.cells.iloc[0 if sheet.header else row + 1 :]
                first = cells.iloc[:, 0].astype(str)
                cells = cells[(first != names[0]) | (names[0] == "")]  # drop repeats of the header
                if cells.empty:
                    raise InputError(
                        f"{sheet.source} has a header and no rows. Solve before exporting, and "
                        "in snapshot mode let monitors Sample."
                    )
                found.append(reader(_Rows(sheet, header, cells)))
                break
    return found


def _reader(names: set[str]) -> Callable[[_Rows], ExportedSolution | MonitorSamples] | None:
    """Return the function that reads an export with these column names, or None."""
    if {"bus", "node1", "magnitude1"} <= names:
        return _voltages
    if {"element", "i11", "ang11"} <= names:
        return _currents
    if {"element", "nterminals", "nconductors", "ang1"} <= names and {"v1", "i1"} & names:
        return _by_element
    has_phase_voltages = {"vangle1", "v1re", "v1volts"} & names and not {
        "v0",
        "v0re",
        "v0volts",
    } & names
    return _monitor if {"hour", "tsec"} <= names and has_phase_voltages else None


def _voltages(rows: _Rows) -> ExportedSolution:
    """Read the output of `Export Voltages`, which has a row for each bus."""
    buses, slots = rows.names("bus"), [slot for (slot,) in rows.matching_columns(r"node(\d+)")]
    columns = [f"{name}{slot}" for name in ("node", "magnitude", "angle", "pu") for slot in slots]
    numbers = rows.numbers(["basekv", *columns])
    rows.refuse_missing(np.isnan(numbers))
    base_v = 1e3 * numbers[:, :1] / np.sqrt(3)
    node, magnitude, angle, pu = np.split(numbers[:, 1:], 4, axis=1)
    used = node > 0  # zeros fill the row of a bus with fewer nodes
    names = [f"{buses[row]}.{node[row, slot]:.0f}" for row, slot in np.argwhere(used)]
    rows.refuse(
        ((np.diff(np.sort(node), axis=1) == 0) & (np.sort(node)[:, 1:] > 0)).any(axis=1),
        "lists a node twice. Export the file again.",
    )
    volts = pd.Series(_phasors(magnitude, angle)[used], names)
    disagrees = (np.abs(pu * base_v - magnitude) > _ROUNDING * base_v) & (base_v > 0)
    by_pu = _phasors(np.where(disagrees, pu * base_v, magnitude), angle)[used]
    return ExportedSolution(
        "Voltages",
        volts,
        {bus: base for bus, base in zip(buses, base_v[:, 0], strict=True) if base > 0},
        pd.Series(by_pu, names) if disagrees.any() else None,
    )


def _currents(rows: _Rows) -> ExportedSolution:
    """Read the output of `Export Currents`, which has a row for each element.

    The header has columns for the widest element, and each row ends after its last terminal.
    """
    elements, slots = rows.names("element"), rows.matching_columns(r"i(\d)(\d+)")
    amps = rows.numbers([f"i{terminal}{position}" for terminal, position in slots])
    terminal = np.array([int(terminal) for terminal, _ in slots])
    given = ~np.isnan(amps)
    last = np.maximum((given * terminal).max(axis=1, keepdims=True), 1)
    rows.refuse_missing(~given & (terminal <= last))
    names = [conductor_name(elements[row], *map(int, slots[s])) for row, s in np.argwhere(given)]
    return ExportedSolution("Currents", pd.Series(amps[given], names))


def _by_element(rows: _Rows) -> ExportedSolution:
    """Read the output of `Export ElemVoltages` or `Export ElemCurrents`.

    Each row has a magnitude and an angle for each conductor of each terminal. The header does not
    name all of these columns, so they are read by position.
    """
    elements, counts = rows.names("element"), rows.numbers(["nterminals", "nconductors"])
    first = rows.header.index("v1" if "v1" in rows.header else "i1")
    numbers = rows.numbers(slice(first, None))
    filled = np.isfinite(numbers).cumprod(axis=1).sum(axis=1)
    rows.refuse_missing(~(counts > 0).all(axis=1) | (2 * counts.prod(axis=1) > filled))
    names, phasors = [], []
    for element, (terminals, width), row in zip(elements, counts.astype(int), numbers, strict=True):
        names += [conductor_name(element, t + 1, c + 1) for t, c in np.ndindex(terminals, width)]
        phasors.append(_phasors(*row[: 2 * terminals * width].reshape(-1, 2).T))
    values = pd.Series(np.concatenate(phasors), names)
    if "v1" in rows.header:
        return ExportedSolution("ElemVoltages", values)
    return ExportedSolution("ElemCurrents", values.abs())


def _monitor(rows: _Rows) -> MonitorSamples:
    """Read a monitor's export, which may be polar, rectangular or magnitudes only."""
    if "vangle1" in rows.header:
        spelling = ["v{}", "i{}", "vangle{}", "iangle{}"]
    elif "v1re" in rows.header:
        spelling = ["v{}re", "i{}re", "v{}im", "i{}im"]
    else:
        spelling = ["v{}volts", "i{}amps"]
    count = len(rows.matching_columns(spelling[0].format(r"(\d+)")))
    columns = [name.format(position + 1) for name in spelling for position in range(count)]
    numbers = rows.numbers(["hour", "tsec", *columns])
    rows.refuse_missing(np.isnan(numbers))
    rows.refuse(
        ((numbers[:, :2] < 0) | (numbers[:, :2] > 1e9)).any(axis=1),
        "has a time that OpenDSS cannot have written. Export the file again.",
    )
    stamps = np.round(HOUR_MS * numbers[:, 0] + 1e3 * numbers[:, 1]).astype(np.int64)
    first, second = numbers[:, 2 : 2 + 2 * count], numbers[:, 2 + 2 * count :]
    if "vangle1" in rows.header:
        phasors = _phasors(first, second)
    else:
        phasors = np.asarray(first + 1j * (second if second.size else 0))
    return MonitorSamples(
        stamps, phasors[:, :count], phasors[:, count:], has_angles=second.size > 0
    )


def _phasors(magnitude: FloatArray, degrees: FloatArray) -> ComplexArray:
    return np.asarray(magnitude * np.exp(1j * np.radians(degrees)))
