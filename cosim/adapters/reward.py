"""The default reward of the Gymnasium environment: the cost of one step, with its sign reversed."""

from cosim.control.observation import Observation

# The three penalties are starting points for training, and are not prices from any market.

# For each 0.001 pu, or 1 % of a rating, by which the worst limit is exceeded. This equals an hour's
# energy for 2 MW at 50 $/MWh. With much less, an agent profits from breaking a limit.
LIMIT_USD_PER_HOUR = 100.0
# For each kWh or °C by which a device's level lies outside its band. This is far above the price of
# the energy that an agent saves by leaving a car uncharged or a home cold.
SERVICE_USD = 10.0
# This equals a voltage that is 1 pu beyond its limit, so that an agent cannot escape the penalty
# for a violation by making the power flow fail.
NO_CONVERGENCE_USD_PER_HOUR = 1000 * LIMIT_USD_PER_HOUR


def step_costs(before: Observation, after: Observation) -> dict[str, float]:
    """Return the four costs, in dollars, of the step between two observations.

    energy_usd = price × substation's power × step. It is negative when the feeder exports at a
        positive price. The price is the forecast's, so it has any error that the study gives that.
    limit_usd = LIMIT_USD_PER_HOUR × max(limit excess, 0) × step.
    service_usd = SERVICE_USD × the sum of the distances from each device's level to its band.
    no_convergence_usd = NO_CONVERGENCE_USD_PER_HOUR × step, if the power flow has no solution.
        Such a step has no readings, so its energy and limit costs are zero.
    """
    hours = before.step_hours
    level, band = after.devices.level, before.devices
    outside_band = (level - level.clip(band.level_min, band.level_max)).abs()
    costs = {
        "energy_usd": 0.0,
        "limit_usd": 0.0,
        "service_usd": SERVICE_USD * float(outside_band.sum()),
        "no_convergence_usd": 0.0,
    }
    if after.converged:
        price_per_kwh = float(before.forecast.price_per_mwh.iloc[0]) / 1000
        costs["energy_usd"] = price_per_kwh * after.source_kw * hours
        costs["limit_usd"] = LIMIT_USD_PER_HOUR * max(after.limit_excess, 0.0) * hours
    else:
        costs["no_convergence_usd"] = NO_CONVERGENCE_USD_PER_HOUR * hours
    return costs


def default_reward(before: Observation, after: Observation) -> float:
    """Return minus the sum of the step's costs."""
    return -sum(step_costs(before, after).values())
