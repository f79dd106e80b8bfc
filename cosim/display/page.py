"""report.html, one file that opens offline, and the figures in it."""

import tomllib
from base64 import b64encode
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from cosim.display import comparison_wording, wording

_INPUT_LABELS = {"weather": "Weather", "prices": "Prices", "load": "Load", "ev_sessions": "Driving"}


def report_files(
    summary: wording.Summary, tables: Mapping[str, pd.DataFrame], study_toml: str
) -> dict[str, bytes]:
    """The page and its figures, by their paths in a results folder."""
    words: ModuleType
    if summary["command"] == "compare":
        template, words = "comparison.html.j2", comparison_wording
        figures = list(_comparison_figures(summary, tables))
        assumptions = [*_stated(summary), ("Not compared", "angles, powers, losses and taps")]
    else:
        template, words, settings = "report.html.j2", wording, tomllib.loads(study_toml)
        figures = list(_figures(summary, tables, settings))
        assumptions = _assumptions(summary, settings)
    templates = Environment(
        loader=PackageLoader("cosim.display", "."), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template(template).render(
        summary=summary,
        wording=words,
        assumptions=assumptions,
        figures=[(caption, b64encode(image).decode()) for _, caption, image in figures],
        study_toml=study_toml,
    )
    return {"report.html": page.encode(), **{f"figures/{n}.png": image for n, _, image in figures}}


def described_inputs(summary: wording.Summary) -> list[tuple[str, str]]:
    return [
        (_INPUT_LABELS.get(key, key.capitalize()), facts["description"])
        for key, facts in summary["inputs"].items()
    ]


def _figures(
    summary: wording.Summary, tables: Mapping[str, pd.DataFrame], settings: Mapping[str, Any]
) -> Iterator[tuple[str, str, bytes]]:
    import matplotlib  # a second to import, and most calls from Python draw nothing

    from cosim.display import (
        charts,
        map_charts,
        market_charts,
        scenario_charts,
        sizing_charts,
        style,
    )
    from cosim.display.feeder_map import feeder_map

    limits = settings["limits"]
    at = ", each case at its own capacity" if "levels" in tables else ""
    with matplotlib.rc_context(style.RC):
        if "map" in summary:
            for name, caption, figure in map_charts.figures(summary, tables):
                yield name, caption, style.png(figure)
            return
        if "scenarios" in summary:
            at = ", each case at its capacity in its worst scenario"
            for name, caption, figure in scenario_charts.figures(summary, tables, settings):
                yield name, caption, style.png(figure)
        if "plan" in summary:
            at = ", each case with its own plan in the scenario nearest a limit"
            for name, caption, figure in sizing_charts.figures(summary, tables):
                yield name, caption, style.png(figure)
        yield "feeder", f"The feeder{at}", style.png(feeder_map(summary, tables))
        if "levels" in tables:
            figure = charts.penetration(summary, tables, limits)
            yield "penetration", "Voltage and loading at each level that was run", style.png(figure)
        if len(tables["devices"]):
            yield "dispatch", f"The dispatch{at}", style.png(charts.dispatch(summary, tables))
        figure = charts.through_time(summary, tables, limits)
        yield "time_series", f"Voltage and loading through the period{at}", style.png(figure)
        if "prices" in tables:
            figure = market_charts.prices(summary, tables)
            unpriced = "" if tables["prices"]["cleared"].all() else "; not every step cleared"
            yield (
                "prices",
                f"Prices at the sites, in the coordinated case{unpriced}",
                style.png(figure),
            )
        if "residuals" in tables:
            figure = market_charts.residuals(tables, settings["dispatch"])
            yield "residuals", "How the distributed agents came to agree", style.png(figure)


def _comparison_figures(
    summary: wording.Summary, tables: Mapping[str, pd.DataFrame]
) -> Iterator[tuple[str, str, bytes]]:
    import matplotlib

    from cosim.display import comparison_charts, style

    with matplotlib.rc_context(style.RC):
        figure = comparison_charts.by_gauge(summary, tables)
        yield "differences", "Each node and conductor at its worst step", style.png(figure)
        if summary["steps"] > 1:
            figure = comparison_charts.by_step(summary, tables)
            yield "time_series", "Differences through the period", style.png(figure)
            figure = comparison_charts.worst_series(summary, tables)
            yield "worst", "The worst node and conductor, on both sides", style.png(figure)


def _stated(summary: wording.Summary) -> list[tuple[str, str]]:
    """The summary's own assumptions, under one label."""
    sentences = summary.get("assumptions", [])
    return [("" if index else "Assumed", sentence) for index, sentence in enumerate(sentences)]


def _assumptions(summary: wording.Summary, settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    limits, feeder = settings["limits"], summary["feeder"]
    taps = ", ".join(f"{name} {tap:+d}" for name, tap in feeder["start_taps"].items())
    substation = "".join(
        f"; {key.split('_')[0]} up to {limits[key]:,g} {unit}"
        for key, unit in (
            ("import_kw", "kW"),
            ("export_kw", "kW"),
            ("import_kvar", "kvar"),
            ("export_kvar", "kvar"),
        )
        if key in limits
    )
    placement = "by the plan" if "plan" in summary else settings["fleet"]["placement"]
    rows = [
        ("Regulators", f"{feeder['regulators']}; first taps {taps}" if taps else "none"),
        (
            "Limits",
            f"{limits['v_min_pu']:g} to {limits['v_max_pu']:g} pu; {limits['loading_percent']:g} % "
            f"of normal ratings{substation}",
        ),
        *described_inputs(summary),
        ("Placement", f"{placement}, seed {settings['seed']}"),
    ]
    for name, case in summary["cases"].items():
        fleet = [f"{wording.KIND_LABELS[k]} {kw:,.0f} kW" for k, kw in case["fleet_kw"].items()]
        rows.append((f"Fleet, {name}", "; ".join(fleet) or "no new devices"))
    if skipped := [n for n, case in summary["cases"].items() if not case.get("every_level_run", 1)]:
        rows.append(
            (
                "Search",
                f"For the {' and '.join(skipped)} case, levels between those that were run are "
                'taken to pass. hca.search = "stepwise" runs them all.',
            )
        )
    rows.append(("Forecast", _forecast(settings.get("forecast", {}))))
    unassessed = ("Not assessed", "protection, flicker and harmonics")
    return [*rows, *_stated(summary), unassessed]


def _forecast(settings: Mapping[str, Any]) -> str:
    given = [f"{k} = {v:g}" for k, v in settings.items() if v and ("error" in k or "margin" in k)]
    if not any("error" in words for words in given):
        given.insert(0, "the coordinator knows each horizon's weather, load and prices exactly")
    return "; ".join(given)
