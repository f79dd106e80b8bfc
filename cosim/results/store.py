"""A study's results, in memory and on disk."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cosim.display.html.page import notebook_html, report_files
from cosim.display.text.overview import headline
from cosim.errors import InputError
from cosim.results.folder import replacing, write_files
from cosim.results.map_files import write_map_files
from cosim.results.piecewise import write_parquet
from cosim.summary.base import FORMAT
from cosim.summary.parsing import parse_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND = "results"  # the kind of folder, as its manifest names it


@dataclass(frozen=True, repr=False)
class Results:
    """The results of a study or a comparison.

    Attributes:
        summary: The content of summary.json, as a dictionary.
        tables: The pandas frames, by name. docs/results.md lists their columns.
        study_toml: The text of a study file with every setting, resolved.
        circuit: The files of the feeder as it was studied, by name.
        folder: Where the results were saved or loaded from, or None.
    """

    summary: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]
    study_toml: str
    circuit: Mapping[str, bytes] = field(default_factory=dict)
    folder: Path | None = None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The content of `study_toml`, as nested dictionaries."""
        return tomllib.loads(self.study_toml)

    def __repr__(self) -> str:
        return "\n".join(headline(parse_summary(self.summary)))

    def _repr_html_(self) -> str:
        return notebook_html(parse_summary(self.summary))

    @property
    def figures(self) -> dict[str, str]:
        """The caption of each figure that these results have, by its name."""
        from cosim.display.charts.catalogue import all_charts

        charts = all_charts(parse_summary(self.summary), self.tables, self.settings, None)
        return {name: caption for name, caption, _ in charts}

    def figure(self, name: str, time: str | datetime | None = None) -> "Figure":
        """Draw one of `figures`. `time` chooses the step for those that show a single step."""
        from cosim.display.charts import catalogue, style

        summary = parse_summary(self.summary)
        for each, _, draw in catalogue.all_charts(summary, self.tables, self.settings, time):
            if each == name:
                return style.drawn(draw)
        raise InputError(
            f"These results have no figure {name}. Choose one of {', '.join(self.figures)}."
        )

    def save(self, folder: str | PathLike[str]) -> "Results":
        """Write the results folder, with figures and report, in place of earlier results."""
        summary = parse_summary(self.summary)
        with replacing(Path(folder), KIND) as new:
            as_json = json.dumps(self.summary, indent=2, allow_nan=False) + "\n"
            write_files(
                new, {"summary.json": as_json.encode(), "study.toml": self.study_toml.encode()}
            )
            write_files(new / "circuit", self.circuit)
            (new / "tables").mkdir()
            for name in self.tables:
                write_parquet(self.tables, name, new / "tables" / f"{name}.parquet")
            write_files(new, report_files(summary, self.tables, self.settings, self.study_toml))
            if "map" in self.tables:
                write_map_files(new, self.tables)
        return replace(self, folder=Path(folder))

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Results":
        """Read a results folder. Raise InputError if it is damaged, or its format is newer."""
        folder = Path(folder)
        if not (folder / "summary.json").is_file():
            raise InputError(
                f"{folder} is no results folder: it holds no summary.json. Give the folder that a "
                "study wrote."
            )
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            if summary["format"] > FORMAT:
                raise InputError(
                    f"{folder} has results format {summary['format']}, and this version reads up "
                    f"to {FORMAT}. Upgrade dss-cosim."
                )
            return cls(
                summary=summary,
                tables={
                    name: pd.read_parquet(folder / "tables" / f"{name}.parquet")
                    for name in parse_summary(summary, folder).tables
                },
                study_toml=(folder / "study.toml").read_text("utf-8-sig"),
                circuit={path.name: path.read_bytes() for path in folder.glob("circuit/*")},
                folder=folder,
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder} is damaged ({type(error).__name__}: {error}). Run its study again."
            ) from None
