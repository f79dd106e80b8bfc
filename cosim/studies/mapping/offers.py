"""What a utility can offer each proposed project: a firm size, or more with curtailment."""

import numpy as np
import pandas as pd

from cosim.prepare.context import StudyContext
from cosim.progress import Progress
from cosim.results.frames import series
from cosim.studies.mapping.bus_tasks import whole_bus_sites
from cosim.studies.mapping.envelopes import curtailed_share, envelopes
from cosim.studies.mapping.firm import profile_of
from cosim.studies.mapping.probes import Probes
from cosim.summary.bus_map import MapFacts, ProjectOffer

# The curtailment curve runs to twice the requested or firm size, in steps of 5 % of that size.
_CURVE_POINTS = 41


def offers(
    context: StudyContext, facts: MapFacts, progress: Progress
) -> tuple[MapFacts, dict[str, pd.DataFrame], list[str]]:
    """Return `facts` with the offers to the projects in `map.projects`, and tables and warnings.

    The fleet is uncoordinated, as in the static case.
    """
    settings, timeline = context.study.map, context.scenario.timeline
    if not settings.projects:
        return facts, {}, []
    buses, asked_kw = tuple(settings.projects), np.array(list(settings.projects.values()))
    with progress.bar("Envelopes"):
        probes = Probes(context, "static", whole_bus_sites(context, buses))
        found = envelopes(
            probes, asked_kw if settings.sharing == "proportional" else np.ones(len(buses))
        )
    causes = {
        f"{direction}_{part}": np.repeat(
            [step[side][index] or "" for step in found.causes], len(buses)
        )
        for side, direction in enumerate(("export", "import"))
        for index, part in enumerate(("limit", "element"))
    }
    table = series(
        timeline.times,
        {"bus": buses},
        export_kw=found.export_kw,
        import_kw=found.import_kw,
        **causes,
    )

    profile, projects, curves = profile_of(context, settings.project_use), [], []
    allowed = found.import_kw if settings.project_use == "load" else found.export_kw
    for bus, kw, allowed_kw in zip(buses, asked_kw, allowed.T, strict=True):
        firm_kw = np.min(allowed_kw[profile != 0] / np.abs(profile[profile != 0]), initial=np.inf)
        sizes_kw = np.linspace(
            0, 2 * max(kw, firm_kw if np.isfinite(firm_kw) else 0), _CURVE_POINTS
        )
        percent = 100 * curtailed_share(np.append(sizes_kw, kw), profile, allowed_kw)
        kwh = percent[:-1] / 100 * sizes_kw * np.abs(profile).sum() * timeline.step_h
        curve = {
            "bus": bus,
            "kw": sizes_kw,
            "curtailed_percent": percent[:-1],
            "curtailed_kwh": kwh,
        }
        curves.append(pd.DataFrame(curve))
        projects.append(
            ProjectOffer(bus=bus, kw=kw, firm_kw=firm_kw, curtailed_percent=percent[-1])
        )
    with_offers = MapFacts(
        **facts.given_fields(),
        projects=projects,
        project_use=settings.project_use,
        sharing=settings.sharing,
        envelopes_held=found.held,
    )
    warnings = []
    if found.held < 1:
        warnings.append(
            f"At random points inside the envelopes, {100 - 100 * found.held:.1f} % of steps "
            "break a limit, as a tap or a capacitor is left where an earlier step put it. Keep a "
            'margin, or set feeder.regulators = "locked".'
        )
    tables = {"envelopes": table, "curtailment": pd.concat(curves, ignore_index=True)}
    return with_offers, tables, warnings
