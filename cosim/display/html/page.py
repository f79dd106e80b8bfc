"""report.html, one file that opens offline, and the figures beside it."""

from base64 import b64encode
from collections.abc import Mapping
from datetime import datetime
from types import ModuleType
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cosim.display.stored_types import Summary, Tables
from cosim.display.text import assumptions, comparison_wording, wording

_TEMPLATES = Environment(
    loader=PackageLoader("cosim.display.html"), autoescape=True, undefined=StrictUndefined
)


def report_files(
    summary: Summary,
    tables: Tables,
    settings: Mapping[str, Any],
    study_toml: str,
    time: str | datetime | None = None,
) -> dict[str, bytes]:
    """The page and its figures, by their paths in a results folder."""
    # Matplotlib takes a second to import, and most calls from Python draw nothing.
    from cosim.display.charts import catalogue, style
    from cosim.display.html import explorer

    files, shown = {}, []
    for name, caption, draw in catalogue.catalogue(summary, tables, settings, time):
        png, files[f"figures/{name}.svg"] = style.png_and_svg(style.drawn(draw))
        files[f"figures/{name}.png"] = png
        shown.append((name, caption, b64encode(png).decode()))
    page = _TEMPLATES.get_template("report.html.j2").render(
        summary=summary,
        wording=words_for(summary),
        decisive=assumptions.decisive(summary, tables, settings),
        further=assumptions.further(summary, settings),
        explorer=explorer.content(summary, tables, settings),
        figures=shown,
        study_toml=study_toml,
    )
    return {"report.html": page.encode(), **files}


def notebook_html(summary: Summary) -> str:
    template = _TEMPLATES.get_template("notebook.html.j2")
    return template.render(summary=summary, wording=words_for(summary))


def words_for(summary: Summary) -> ModuleType:
    return comparison_wording if summary["command"] == "compare" else wording
