import numpy as np
import pytest

from scenarios import placement
from scenarios.devices.ev import ElectricVehicles
from scenarios.devices.habits import device_habits
from scenarios.profiles import design_days

HABITS, CHARGER_KW, SITES = design_days.ev_habits(), 9.6, 40


def cars(homes_per_device, seed, each_site=23):
    premises = placement.Premises(
        name=tuple(map(str, range(SITES))),
        bus=tuple(map(str, range(SITES))),
        nameplate_kw=np.full(SITES, 80.0),
        homes=np.full(SITES, 23),
        distance=np.arange(SITES, dtype=float),
        homes_per_device=homes_per_device,
        three_phase=np.zeros(SITES, dtype=bool),
    )
    siting = placement.siting(np.full(SITES, float(each_site)), ElectricVehicles, premises, seed)
    return siting, device_habits(siting, HABITS, CHARGER_KW)


def peak_kw(habits, count):
    """Of cars that charge on arrival, in whole hours, worked out car by car."""
    hourly = np.zeros(24)
    for arrival, energy_kwh, number in zip(
        habits.arrival_hour, habits.energy_kwh, count, strict=True
    ):
        hour = int(np.ceil(arrival - 0.5))
        while energy_kwh > 0:
            hourly[hour % 24] += number * min(energy_kwh, CHARGER_KW)
            hour, energy_kwh = hour + 1, energy_kwh - CHARGER_KW
    return hourly.max()


@pytest.mark.parametrize("homes_per_device", [1, 12])
def test_the_peak_is_that_of_the_measured_sessions_however_homes_are_grouped(homes_per_device):
    measured_kw = peak_kw(HABITS, np.full(400, SITES * 23 / 400))
    drawn = (cars(homes_per_device, seed) for seed in range(12))
    shares = np.array([peak_kw(habits, siting.units) for siting, habits in drawn]) / measured_kw
    # One independent draw for each dozen homes has a mean of 1.2 and a deviation of 0.17.
    assert shares.mean() == pytest.approx(1, abs=0.06)
    assert shares.std() < 0.06


def test_grouping_keeps_each_sites_energy():
    totals = [
        np.bincount(siting.site, siting.units * habits.energy_kwh)
        for siting, habits in (cars(1, seed=3), cars(12, seed=3))
    ]
    assert totals[1] == pytest.approx(totals[0])


def test_a_group_keeps_its_habit_as_the_level_rises():
    (_, few), (siting, many) = cars(12, seed=1, each_site=5), cars(12, seed=1)
    first = siting.lot < SITES
    assert list(few.arrival_hour) == list(many.arrival_hour[first])
