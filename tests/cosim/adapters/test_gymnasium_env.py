"""The Gymnasium environment, checked by Gymnasium's checker and against `simulate`."""

import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cosim
from cosim.adapters import FeederEnv
from cosim.adapters.reward import step_costs

EXAMPLE = Path(__file__).parents[3] / "examples" / "gymnasium_agent.py"
SCENARIOS = {"uncertainty.scenarios": 3}


@pytest.fixture(scope="module")
def env():
    with FeederEnv("tiny") as env:
        yield env


def action_of(env, **values):
    """Return an action of zeros, but for entries given as in `p_ev_spur=1`."""
    return np.array([values.get(name.replace("/", "_"), 0) for name in env.action_names], "f4")


def run_episode(env, action, **reset):
    env.reset(**reset)
    return [env.step(action) for _ in range(3)]


def static_case(settings):
    return cosim.simulate("tiny", settings={"dispatch.cases": ["static"], **settings})


def test_gymnasiums_checker_passes_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with gymnasium.make("cosim/Feeder-v0", study="tiny") as made:
            check_env(made.unwrapped)


def test_zero_actions_give_the_static_case(env):
    static = static_case({})
    steps = run_episode(env, action_of(env))
    voltages = static.tables["voltages"]
    assert env.results().tables["voltages"].v_pu.to_numpy() == pytest.approx(
        voltages.v_pu, abs=1e-9
    )
    for (vector, *_), (_, expected) in zip(steps, voltages.groupby("time"), strict=True):
        named = dict(zip(env.observation_names, vector, strict=True))
        assert [named[f"voltage_pu/{n}"] for n in expected.node] == pytest.approx(
            list(expected.v_pu)
        )
        assert vector in env.observation_space
    assert [step[2:4] for step in steps] == [(False, False), (False, False), (True, False)]
    # No limit is broken and all service is delivered, so the return is what the exports earn.
    earned_usd = -static.summary["cases"]["static"]["settlement"]["wholesale"]
    assert sum(step[1] for step in steps) == pytest.approx(earned_usd, abs=0.01)


def test_the_observation_holds_the_time_and_the_forecast(env):
    named = dict(zip(env.observation_names, env.reset()[0], strict=True))
    assert (named["time/day_cos"], named["time/period_left"]) == (-1, 1)  # at noon
    prices = list(env.observation.forecast.price_per_mwh)
    assert [named[f"price_per_mwh/{n}"] for n in range(4)] == pytest.approx([*prices, prices[-1]])


@pytest.mark.parametrize(("value", "bound"), [(1, "p_max_kw"), (-1, "p_min_kw"), (7, "p_max_kw")])
def test_the_ends_of_an_action_are_the_devices_bounds(env, value, bound):
    env.reset()
    expected = env.observation.devices[bound]
    env.step(np.repeat([value, 0], len(expected)))
    assert env.observation.devices.p_kw.to_numpy() == pytest.approx(expected, abs=1e-3)


def test_reactive_power_follows_the_active_power_that_is_asked_for(env):
    env.reset()
    env.step(action_of(env, p_pv_end=-0.5, q_pv_end=-1))
    pv = env.observation.devices.loc["pv_end"]
    assert (pv.p_kw, pv.q_kvar) == pytest.approx((21, -21 * pv.kvar_per_kw), abs=1e-3)


def test_the_reward_charges_for_what_the_results_call_violations(env):
    action = action_of(env, q_pv_end=1, q_pv_middle=1, q_pv_spur=1, p_ev_spur=1)
    steps = run_episode(env, action)
    violations = env.results().tables["violations"]
    unmet = violations[violations.kind == "unmet_service"]
    worst = violations.drop(unmet.index).groupby("time").severity.max()
    limit_usd, service_usd = (sum(s[4][key] for s in steps) for key in ("limit_usd", "service_usd"))
    assert limit_usd == pytest.approx(100 * worst.sum()) and limit_usd > 0
    assert service_usd == pytest.approx(10 * (unmet.value - unmet.limit).abs().sum(), abs=0.1)
    assert service_usd > 1
    _, reward, _, _, info = steps[-1]
    assert reward == pytest.approx(-sum(info[key] for key in info if key.endswith("_usd")))


def test_a_step_without_a_solution_earns_nothing_from_old_readings(env):
    env.reset()
    before = env.observation
    costs = step_costs(before, SimpleNamespace(converged=False, devices=before.devices))
    assert (costs["energy_usd"], costs["no_convergence_usd"]) == (0, 100_000)


def test_a_function_replaces_the_reward():
    with FeederEnv("tiny", reward=lambda before, after: 10 * before.step + after.step) as env:
        assert [step[1] for step in run_episode(env, action_of(env))] == [1, 12, 23]
    assert env.results().summary["status"] == "complete"
    with pytest.raises(cosim.InputError, match="closed"):
        env.reset(options={"scenario": 2})


def test_scenarios_are_chosen_by_number_or_by_the_seed():
    expected = static_case(SCENARIOS | {"uncertainty.scenario": 2}).tables["voltages"].v_pu
    with FeederEnv("tiny", settings=SCENARIOS) as env:
        run_episode(env, action_of(env), options={"scenario": 2})
        assert env.results().tables["voltages"].v_pu.to_numpy() == pytest.approx(expected, abs=1e-9)
        first, other, again = (env.reset(seed=seed) for seed in (0, 11, 0))
    assert first[1] == again[1] and np.array_equal(first[0], again[0])
    assert first[1]["scenario"] != other[1]["scenario"]


def test_bad_actions_and_options_are_refused(env):
    env.reset()
    with pytest.raises(cosim.InputError, match="Give 12 values"):
        env.step(np.zeros(3))
    with pytest.raises(cosim.InputError, match=r"At step 0 .* pv_end is NaN"):
        env.step(action_of(env, p_pv_end=np.nan))
    with pytest.raises(cosim.InputError, match="whole number from 1"):
        env.reset(options={"scenario": 0})
    with pytest.raises(cosim.InputError, match="no option 'senario'"):
        env.reset(options={"senario": 1})
    none = {f"fleet.{kind}_percent": 0 for kind in ("pv", "battery", "heat_pump", "ev")}
    with pytest.raises(cosim.InputError, match="no devices"):
        FeederEnv("tiny", settings=none)


def test_the_example_improves_on_the_devices_own_rules(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    own, best = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert best > own
