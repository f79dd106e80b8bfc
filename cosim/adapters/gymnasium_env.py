"""`FeederEnv`: a study's feeder and devices as a Gymnasium environment.

Importing this module registers the environment as "cosim/Feeder-v0".
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cosim.adapters.reward import default_reward, step_costs
from cosim.config.carried_inputs import carrying_inputs
from cosim.config.loading import Location, load_study
from cosim.control.observation import Observation
from cosim.control.setpoints import Setpoints
from cosim.errors import InputError, as_input_errors
from cosim.results.store import Results
from cosim.simulation import Simulation

try:
    import gymnasium
except ImportError as error:
    raise ImportError(
        'FeederEnv needs Gymnasium. In the clone of dss-cosim, run: pip install ".[gymnasium]"'
    ) from error

Vector: TypeAlias = NDArray[np.float32]

ENV_ID = "cosim/Feeder-v0"

_DEVICE_COLUMNS = [
    "v_pu",
    "p_kw",
    "q_kvar",
    "own_p_kw",
    "p_min_kw",
    "p_max_kw",
    "level",
    "level_min",
    "level_max",
    "final_level_min",
    "final_level_max",
]
# Gymnasium's checker warns of infinite bounds. No reading of a feeder comes near this one.
_OBSERVATION_BOUND = 1e9


class FeederEnv(gymnasium.Env[Vector, Vector]):
    """An environment in which an episode is the study's period and OpenDSS solves each step.

    An action has a value from -1 to 1 for each device's active power, and then one for each
    device's reactive power. All zeros leave every device on its own rule with no reactive power.
    `setpoints_for` gives the equations. An observation is a flat vector in physical units.

    Args:
        study: A study file, or the name of a bundled example. The default is IEEE 123.
        feeder: "ieee123", "tiny" or an OpenDSS master file, in place of the study's feeder.
        settings: Keys that override the study's, as in `{"fleet.pv_percent": 80}`.
        reward: A function of the `cosim.Observation` before a step and the one after it. The
            default is minus the sum of the costs in `cosim.adapters.reward.step_costs`.
        forecast_steps: How many steps of the forecast an observation holds. Beyond the end of the
            forecast, its last values are repeated.
        render_mode: This must be None, because the environment draws nothing.

    Attributes:
        action_names: The name of each entry of an action, such as `p/pv_end`.
        observation_names: The name of each entry of an observation, such as `voltage_pu/end.2`.

    Raises:
        InputError: A setting or a file cannot be used, or the study has no devices.
    """

    def __init__(
        self,
        study: Location | None = None,
        *,
        feeder: Location | None = None,
        settings: Mapping[str, Any] | None = None,
        reward: Callable[[Observation, Observation], float] | None = None,
        forecast_steps: int = 4,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise TypeError("FeederEnv draws nothing. Leave out render_mode, and use results().")
        if not isinstance(forecast_steps, int | np.integer) or forecast_steps < 0:
            raise InputError(f"forecast_steps is {forecast_steps!r}. Give a whole number from 0.")
        self._study, self._feeder, self._settings = study, feeder, dict(settings or {})
        self._reward, self._forecast_steps = reward or default_reward, forecast_steps
        with carrying_inputs(study, settings) as carried, as_input_errors():
            self._uncertainty = load_study(study, feeder, carried.settings).uncertainty
        self._simulation = Simulation(study, feeder=feeder, settings=settings)
        self._scenario, self._closed = self._uncertainty.scenario, False

        seen = self._simulation.observation
        self._device_names, self._forecast = seen.devices.index, seen.forecast
        if self._device_names.empty:
            self.close()
            raise InputError(
                "The study has no devices for an agent to control. Add some, as with "
                'settings={"fleet.pv_percent": 50}.'
            )
        self.action_names = [f"{power}/{name}" for power in "pq" for name in self._device_names]
        self.observation_names = [
            f"{quantity}/{label}"
            for quantity, values in self._quantities(seen).items()
            for label in values.index
        ]
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(self.action_names),), np.float32)
        self.observation_space = gymnasium.spaces.Box(
            -_OBSERVATION_BOUND, _OBSERVATION_BOUND, (len(self.observation_names),), np.float32
        )

    @property
    def observation(self) -> Observation:
        """The latest observation as labelled tables, as a `cosim.Controller` would see it."""
        return self._simulation.observation

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start an episode, and return its first observation and its `info`.

        Args:
            seed: Seeds the choice of scenarios. The study's own `seed` decides what is in each.
            options: `{"scenario": n}` runs the study's scenario n, counted from 1. Without it, a
                study with several `uncertainty.scenarios` draws one of them at random, and any
                other study repeats the same episode.
        """
        super().reset(seed=seed)
        if self._closed:
            raise InputError("The environment is closed. Make a new one.")
        scenario = self._choose_scenario(options or {})
        if scenario != self._scenario:
            self._open_scenario(scenario)
        seen = self._simulation.reset()
        return self._as_vector(seen), self._info(seen)

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Solve one step, and return the observation, reward, terminated, truncated and `info`.

        The end of the period terminates the episode and does not truncate it, because service is
        due then and the observation tells the agent how much of the period is left.
        """
        before = self._simulation.observation
        after = self._simulation.step(setpoints_for(action, before))
        reward = float(self._reward(before, after))
        info = self._info(after) | step_costs(before, after)
        return self._as_vector(after), reward, self._simulation.done, False, info

    def results(self) -> Results:
        """Return the episode so far as `cosim.simulate` would. Call this before the next reset."""
        return self._simulation.results()

    def close(self) -> None:
        """Release OpenDSS. `results` still works afterwards."""
        self._closed = True
        self._simulation.close()

    def _choose_scenario(self, options: Mapping[str, Any]) -> int | None:
        """Return the number of the next episode's scenario, or None for the inputs as given."""
        for key in options.keys() - {"scenario"}:
            raise InputError(f'reset has no option {key!r}. Its only option is "scenario".')
        number = options.get("scenario")
        if number is None:
            if self._uncertainty.many:
                return int(self.np_random.integers(1, self._uncertainty.scenarios + 1))
            return self._uncertainty.scenario
        if not isinstance(number, int | np.integer) or number < 1:
            raise InputError(f"The scenario is {number!r}. Give a whole number from 1.")
        return int(number)

    def _open_scenario(self, number: int | None) -> None:
        """Replace the simulation with one of another scenario, which must have the same devices."""
        settings = self._settings | ({} if number is None else {"uncertainty.scenario": number})
        simulation = Simulation(self._study, feeder=self._feeder, settings=settings)
        if not simulation.observation.devices.index.equals(self._device_names):
            simulation.close()
            raise InputError(
                f"Scenario {number} has other devices than the environment's actions name. Set "
                "uncertainty.vary_placement = false, or make an environment for that scenario "
                "alone with the setting uncertainty.scenario."
            )
        self._simulation.close()
        self._simulation, self._scenario = simulation, number

    def _quantities(self, seen: Observation) -> dict[str, pd.Series]:
        """Return the parts of the observation vector, in order, by the name of their quantity."""
        day_angle = 2 * np.pi * (seen.time.hour + seen.time.minute / 60) / 24
        clock = {
            "day_sin": np.sin(day_angle),
            "day_cos": np.cos(day_angle),
            "period_left": 1 - seen.step / self._simulation.steps,
        }
        # A band that is open on one side has an infinite end, which no neural network can take.
        devices = seen.devices[_DEVICE_COLUMNS].replace([-np.inf, np.inf], 0.0)
        if len(seen.forecast):  # After the last step it is empty, so the one before it is kept.
            self._forecast = seen.forecast
        rows = np.minimum(np.arange(self._forecast_steps), len(self._forecast) - 1)
        forecast = self._forecast.iloc[rows].reset_index(drop=True)
        return {
            "voltage_pu": seen.voltage_pu,
            "loading_percent": seen.loading_percent,
            "source": pd.Series({"kw": seen.source_kw, "kvar": seen.source_kvar}),
            **{column: devices[column] for column in devices.columns},
            "time": pd.Series(clock),
            **{column: forecast[column] for column in forecast.columns},
        }

    def _as_vector(self, seen: Observation) -> Vector:
        parts = [values.to_numpy() for values in self._quantities(seen).values()]
        return np.concatenate(parts).astype(np.float32)

    def _info(self, seen: Observation) -> dict[str, Any]:
        # Vector environments stack each key into an array, so "no scenario" is 0 and not None.
        return {"step": seen.step, "scenario": self._scenario or 0, "converged": seen.converged}


def setpoints_for(action: ArrayLike, seen: Observation) -> Setpoints:
    """Convert an action into kW and kvar. Values beyond -1 and 1 are clipped.

    P = own_p_kw + a (p_max_kw - own_p_kw) if a >= 0, and own_p_kw + a (own_p_kw - p_min_kw) if not.
    Q = b min(kvar_per_kw |P|, kw).

    a and b are a device's two values in the action, and the other names are columns of
    `Observation.devices`. Near its full power a battery or a car has less reactive power than this,
    and the simulation clips Q to what it has.
    """
    devices, values = seen.devices, np.asarray(action, dtype=float)
    if values.shape != (2 * len(devices),):
        raise InputError(
            f"The action has the shape {values.shape}. Give {2 * len(devices)} values, in the "
            "order of the environment's action_names."
        )
    p_share, q_share = np.split(values.clip(-1, 1), 2)
    bound_kw = devices.p_max_kw.where(p_share >= 0, devices.p_min_kw)
    p_kw = devices.own_p_kw + (bound_kw - devices.own_p_kw) * np.abs(p_share)
    most_kvar = (devices.kvar_per_kw * p_kw.abs()).clip(upper=devices.kw)
    return Setpoints(p_kw=p_kw, q_kvar=most_kvar * q_share)


gymnasium.register(ENV_ID, entry_point=f"{__name__}:FeederEnv")
