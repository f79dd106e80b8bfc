"""Produce the scenarios of a study under uncertainty. They are numbered from 1."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import cast

from cosim.config.input_files import Files, read_files
from cosim.config.schema import Study
from cosim.errors import InputError
from cosim.prepare.scenario_inputs import read_inputs
from dss_models.engine.feeder import Feeder
from scenarios.placement import Premises
from scenarios.random_streams import stream
from scenarios.scenario import Scenario
from scenarios.series import utc_timestamp
from scenarios.uncertainty import sets
from scenarios.uncertainty.sampling import perturbed, scenario_seed


class Sampler:
    """Produces any of a study's scenarios from its number, always with the same result.

    Depending on [uncertainty], a scenario is read from a saved set, made by perturbing `baseline`,
    or taken from a randomly chosen day of the input files.
    """

    def __init__(
        self, study: Study, feeder: Feeder, premises: Premises, baseline: Scenario
    ) -> None:
        self._study = study
        self._feeder = feeder
        self._premises = premises
        self._baseline = baseline
        settings = study.uncertainty
        wanted = settings.scenario or settings.scenarios
        if settings.source and (available := sets.count_in(Path(settings.source))) < wanted:
            raise InputError(
                f"{settings.source} holds {available} scenarios, and the study needs {wanted}. "
                "Lower uncertainty.scenarios, or write a larger set."
            )

    def scenario(self, number: int) -> Scenario:
        """Return the scenario with this number."""
        study, settings, loads = self._study, self._study.uncertainty, self._feeder.network.loads
        if settings.source:
            return sets.read_scenario(Path(settings.source), number, self._baseline, loads.name)
        seed = scenario_seed(study.seed, number)
        if settings.generator != "days":
            return perturbed(self._baseline, settings, loads.fixed, seed)
        start = self.days[stream(seed, "day").integers(len(self.days))]
        recorded = read_inputs(
            study.during(start), self._feeder, self._premises, self._files
        ).scenario
        return replace(
            recorded, timeline=self._baseline.timeline, seed=seed, day=f"{start:%Y-%m-%d}"
        )

    @cached_property
    def _files(self) -> Files:
        return read_files(self._study)

    @cached_property
    def days(self) -> list[datetime]:
        """The starts that the "days" generator draws from.

        These lie within `uncertainty.season_days` of the study's date in any year, and every input
        file covers the period that follows them. If there are none, the study's own start is used.
        """
        study, series = self._study, self._files.series
        if not series:
            raise InputError(
                'uncertainty.generator = "days" draws from input files, and the study has none. '
                'Give inputs.weather, prices or load, or choose "gaussian" or "fitted".'
            )
        start, season_days = cast(datetime, study.time.start), study.uncertainty.season_days
        dated = [each for each in series if not each.typical]
        ends = [utc_timestamp(s).year for each in dated for s in (each.start_s[0], each.end_s[-1])]
        years = range(min(ends) - 1, max(ends) + 2) if ends else [start.year]
        starts = {
            start.replace(year=year, day=1) + timedelta(days=start.day - 1 + shift)
            for year in years
            for shift in range(-season_days, season_days + 1)
        }

        def is_covered(day: datetime) -> bool:
            span = int(day.timestamp()), int(day.timestamp()) + round(3600 * study.time.hours)
            any_year = study.inputs.any_year
            return all(each.holds(*span, any_year) for each in series) and (
                not dated or any(each.holds(*span, False) for each in dated)
            )

        return sorted(filter(is_covered, starts)) or [start]
