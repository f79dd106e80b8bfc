"""Placement tables, tables of homes and session logs use the units and zones that they state."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest

from scenarios.errors import ScenarioError
from scenarios.placement import Premises
from scenarios.readers.named import read_homes
from scenarios.readers.placement_table import read_placement
from scenarios.readers.sessions import read_sessions
from tests.files import hints, write

PREMISES = Premises(
    name=("house",),
    bus=("65",),
    nameplate_kw=np.ones(1),
    homes=np.ones(1, dtype=int),
    distance=np.zeros(1),
    homes_per_device=12,
    three_phase=np.ones(1, dtype=bool),
)
# One stay from 18:30 to 07:00 in a Californian winter, which is 8 hours behind UTC.
LOCAL, IN_UTC = "2021-01-15 18:30,2021-01-16 07:00", "2021-01-16 02:30,2021-01-16 15:00"


@pytest.mark.parametrize(
    "lines",
    [
        ["kind,bus,size,units", "pv,65,0.2,MW", "pv,65,50000,W"],
        ["kind,bus,Capacity unit,Capacity", "pv,65,MW,0.25"],
        ["Sizes in MW", "kind,bus,size", "pv,65,0.25"],
        ["kind,bus,size", ",,MW", "pv,65,0.25"],
        ["kind,bus,size", "pv,65,0.2 MW", "pv,65,50kW"],
        ["kind,bus,kw,mw", "pv,65,50,", "pv,65,,0.2"],
        ["A 5 MW study", "kind,bus,Capacity (kWh),kWp,Power (kW AC)", "pv,65,900,300,250"],
    ],
)
def test_every_way_of_placing_250_kw(lines):
    assert read_placement(write(*lines), PREMISES)["pv"] == pytest.approx([250])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["kind,bus,size", "pv,65,5"], "has no unit"),
        (["kind,bus,size,unit", "battery,65,5,kWh"], "is in kWh"),
        (["kind,bus,Size (kW DC)", "pv,65,5"], "is in kW DC"),
        (["kind,bus,kw,unit", "pv,65,5,MW"], "in kW and, by unit, in MW"),
        (["kind,bus,kw,units", "ev,65,7,12"], "for one device or for all"),
    ],
)
def test_a_size_that_is_not_certain_is_refused(lines, message):
    with pytest.raises(ScenarioError, match=f"line 2: .*{message}"):
        read_placement(write(*lines), PREMISES)


def test_homes_are_counted_and_any_other_unit_is_refused():
    assert read_homes(write("load,kw,units,Number of homes", "S1,40,kW,12")) == {"s1": 12}
    with pytest.raises(ScenarioError, match="is in kW"):
        read_homes(write("load,homes,units", "s1,40,kW"))
    with pytest.raises(ScenarioError, match="thousands"):
        read_homes(write("Customers, in thousands", "load,customers", "s1,2"))


def stay(lines, **settings):
    habits = read_sessions(write(*lines), hints("ev_sessions", **settings)).habits
    return np.column_stack([habits.arrival_hour, habits.departure_hour, habits.energy_kwh])


@pytest.mark.parametrize(
    "lines",
    [
        ["start,end,Energy (MWh)", f"{LOCAL},0.0125"],
        ["start,end,WhDelivered,energy", f"{LOCAL},12500,"],
        ["start,end,energy,unit", f"{LOCAL},12500,Wh", f"{LOCAL},12.5,kWh"],
        ["start,end,energy", f"{LOCAL},12500 Wh"],
        ["start,end,energy,unit", f"{LOCAL},12.5,Charger 4"],
        ["start,durationSeconds,kWh", "2021-01-15 18:30,45000,12.5"],
        ["start,duration unit,duration,energy,unit", "2021-01-15 18:30,min,750,12500,Wh"],
        ["Energy in Wh and time in minutes", "start,duration,energy", "2021-01-15 18:30,750,12500"],
        ["All times are UTC", "start,end,kWh", f"{IN_UTC},12.5"],
        ["Generated 2021-02-01 10:00 UTC", "start,end,kWh", f"{LOCAL},12.5"],
        ["start,end,kWh,Time Zone", f"{IN_UTC},12.5,UTC", f"{LOCAL},12.5,PST"],
        ["start,end,kWh,zone", f"{LOCAL},12.5,Level 2"],
        [
            "start,Start Time Zone,end,End Time Zone,kWh",
            "2021-01-15 18:30,PST,2021-01-16 15:00,UTC,12.5",
        ],
        [
            "start,end,kWh,timezone",
            "2021-01-15 23:30Z,2021-01-16 12:00Z,12.5,America/New_York",
            "2021-01-15 17:30Z,2021-01-16 06:00Z,12.5,Europe/Oslo",
        ],
    ],
)
def test_every_way_of_logging_one_stay(lines):
    assert np.allclose(stay(lines), [18.5, 7, 12.5])


def test_a_stated_zone_is_turned_into_that_of_the_chargers():
    lines = ["Time zone: America/Los_Angeles", "start,end,kWh", f"{LOCAL},12.5"]
    assert np.allclose(stay(lines, zone=ZoneInfo("America/Denver")), [19.5, 8, 12.5])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["start,duration,kWh", "2021-01-15 18:30,750,12.5"], "duration '750' has no unit"),
        (["start,end,energy", f"{LOCAL},0.0125"], "If it is in MWh"),
        (["start,end,energy,unit", f"{LOCAL},45,MJ"], "is in MJ"),
        (["start,end,kWh,timezone", f"{LOCAL},12.5,Mars"], "'Mars' is not a time zone"),
    ],
)
def test_a_log_that_is_not_certain_is_refused(lines, message):
    with pytest.raises(ScenarioError, match=message):
        stay(lines)
