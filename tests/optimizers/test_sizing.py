"""The sizing program's scaled devices and its measure of risk."""

import numpy as np
import pytest

from cosim.config.loading import load_study
from cosim.prepare.context import open_study
from cosim.studies.ensemble.scenario_task import SharedSetup, Task, close_feeder
from cosim.studies.sizing.first_stage import candidates_in, first_stage, fleet_at
from cosim.studies.sizing.sizing_tasks import SizingTask, solve_subproblem
from optimizers.dispatch import network_models
from optimizers.dispatch.dispatch_program import FleetModel
from optimizers.dispatch.rounds import Rounds
from optimizers.horizon import Horizon
from optimizers.modelling.affine import Affine, Cost
from optimizers.modelling.blocks import Program
from optimizers.sizing.scaled import ScaledDeviceModel, costs_by_device
from optimizers.sizing.sizing_program import risk_of
from optimizers.solvers.selection import SolverOptions, solve
from scenarios.devices import KINDS

CLARABEL = SolverOptions("clarabel")


@pytest.mark.parametrize("kind", [kind.kind for kind in KINDS if kind.kind != "water_heater"])
def test_a_share_of_a_device_runs_as_a_device_of_that_size(kind):
    """Water heaters are left out: each home draws at its own times, so half are not half of all."""
    fleet = {f"{each.kind}_percent": 100 * (each.kind == kind) for each in KINDS}
    settings = {"fleet": fleet, "plan.totals.pv": "fixed", "pv.curtailment_percent": 10}
    with open_study(load_study(feeder="tiny", settings=settings)) as context:
        choices = first_stage(context)
        share = np.array([0.5, 0.25, 1 / 3])[: len(choices)]
        candidates, real = (
            candidates_in(context, choices),
            fleet_at(context, choices, share * choices.most_kw),
        )
    baseline = real.baseline(context.site_load_kw)
    horizon = Horizon.of(range(24), baseline.start, context.scenario, baseline).widened(1e-3)
    price = 0.3 * np.cos(np.arange(24) / 3)[:, None]

    (small,) = FleetModel(real, horizon, ["relaxed"]).models
    known = Program(small.operating_cost() + (price * small.p + 0.02 * small.q).sum(), [small])
    solve(known, CLARABEL)
    assert costs_by_device(small).sum() == pytest.approx(small.operating_cost().value)

    (large,) = candidates.fleet_model(candidates.horizon(share * choices.most_kw)).models
    scaled = ScaledDeviceModel(large, Affine(share))
    found = Program(Cost(scaled.cost + (price * scaled.p + 0.02 * scaled.q).sum()), [scaled])
    solve(found, CLARABEL)
    assert found.objective.value == pytest.approx(known.objective.value, rel=1e-3)


def test_a_benders_estimate_meets_the_dispatch_cost_even_if_the_dispatch_is_large(monkeypatch):
    """By strong duality, the Lagrangian bound equals the optimum at the sizes that were solved.

    A small gap remains, because the program bounds the losses' curvature and the prices do not.
    """
    solutions, iterate = [], Rounds.iterate_until_steady

    def recorded(*arguments, **keywords):
        solutions.append(iterate(*arguments, **keywords))
        return solutions[-1]

    monkeypatch.setattr(Rounds, "iterate_until_steady", recorded)
    monkeypatch.setattr(network_models, "_LARGEST_WHOLE_PROGRAM", 0)
    fleet = {"battery_percent": 0, "heat_pump_percent": 0, "ev_percent": 0}
    with open_study(load_study("tiny", settings={"fleet": fleet})) as context:
        choices, task = first_stage(context), Task(SharedSetup(context.setup), context.scenario)
    kw = np.array([40.0, 40, 20])
    try:
        estimate = solve_subproblem(SizingTask(task, choices, kw)).estimate
    finally:
        close_feeder()
    bound = estimate.constant + estimate.slope @ kw
    assert bound == pytest.approx(solutions[-1].objective, rel=1e-3)


def test_the_tail_of_a_distribution():
    costs, probability = np.array([10.0, 40, 20, 30]), np.array([0.4, 0.1, 0.3, 0.2])
    assert risk_of(costs, probability, 1.0) == pytest.approx(20)
    assert risk_of(costs, probability, 0.2) == pytest.approx(35)
    assert risk_of(costs, probability, 0.05) == pytest.approx(40)
