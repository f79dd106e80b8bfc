"""NEM12 files give each meter's net energy, in the market's time."""

import numpy as np
import pandas as pd
import pytest

from scenarios.errors import ScenarioError
from scenarios.readers.intervals import read_intervals
from scenarios.readers.nem12 import is_nem12, nem12_table
from scenarios.readers.sheets import read_sheets
from tests.files import hints, save

HEADER = [100, "NEM12", 202305170900, "MDP", "RETAILER"]


def details(suffix="E1", unit="kWh", minutes=30, meter="NMI0000001"):
    return [200, meter, "E1B1", 1, suffix, "N1", "SERIAL", unit, minutes, ""]


def day(values, date=20230115, quality="A"):
    return [300, date, *values, quality, "", "", 20230517010000, ""]


def table_of(*rows, **saving):
    sheet = next(read_sheets(save(rows, **saving)))
    assert is_nem12(sheet)
    return nem12_table(sheet)


@pytest.mark.parametrize(
    "saving", [{}, {"form": "xlsx"}, {"delimiter": ";", "comma": True}, {"delimiter": "\t"}]
)
def test_consumption_less_generation_with_no_reactive_energy(saving):
    rows = [HEADER, details(), day([1.125] * 48), details("E2", "WH"), day([500] * 48)]
    rows += [details("B1", "MWh", 15), day([0.0001] * 96), details("Q1", "kVArh"), day([9] * 48)]
    table = table_of(*rows, [900], **saving)
    assert table.columns == ("start", "end", "meter", "usage kWh")
    assert table.numbers("usage kWh") == pytest.approx([(1.125 + 0.5) / 2 - 0.1] * 96)


def test_the_day_starts_at_midnight_in_brisbane_even_in_summer():
    intervals = read_intervals(table_of(details(), day([1] * 48)), hints())
    assert intervals.start_s[0] == pd.Timestamp("2023-01-15", tz="Australia/Brisbane").timestamp()
    assert set(intervals.hours) == {0.5}


def test_each_meter_is_kept_apart_and_a_corrected_day_replaces_the_first():
    rows = [
        details(),
        day([9] * 48),
        details(meter="NMI2"),
        day([2] * 48),
        details(),
        day([1] * 48),
    ]
    totals = table_of(HEADER, *rows).cells.groupby("meter")["usage kWh"].sum()
    assert totals.to_dict() == {"NMI0000001": 48, "NMI2": 96}


def test_whole_numbers_may_be_written_with_a_point():
    rows = [[float(c) if isinstance(c, int) else c for c in r] for r in (details(), day([1] * 48))]
    assert table_of(*rows).numbers("usage kWh").sum() == 48


def test_null_readings_are_missing_and_not_zero():
    rows = [day([0] * 48, quality="N"), day([0, 0] + [1] * 46, 20230116, "V")]
    table = table_of(HEADER, details(), *rows, [400, 1, 2, "N"], [400, 3, 48, "A"])
    assert list(np.isnan(table.numbers("usage kWh"))) == [True] * 50 + [False] * 46


def test_a_table_that_holds_the_same_numbers_is_not_nem12():
    assert not is_nem12(next(read_sheets(save([[n] * 12 for n in (100, 200, 300)]))))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([details(minutes=15), day([1] * 48)], "line 3 has 48 readings.* calls for 96"),
        ([details(), day([1] * 96)], "line 3 has 96 readings.* calls for 48"),
        ([details(unit="kVAh"), day([1] * 48)], "line 2: channel E1 is in 'kVAh'"),
        ([details(), day([1] * 48, 20231315)], "line 3: '20231315' is not a date"),
        ([details(), day(["1x"] * 48)], "line 3: '1x' is not a number"),
        ([details("Q1", "kVArh"), day([1] * 48)], "no readings of real energy"),
        ([day([1] * 48)], "line 2: no 200 row"),
    ],
)
def test_a_fault_is_named_with_its_line(rows, message):
    with pytest.raises(ScenarioError, match=message):
        table_of(HEADER, *rows)
