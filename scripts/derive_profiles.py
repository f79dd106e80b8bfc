"""Derive the tables in scenarios/profiles/tables from the public files that NOTICE.md credits.

    python scripts/derive_profiles.py FOLDER

FOLDER holds the five files named below, at any depth. Hours in the design days are Pacific
Standard Time and mark the start of the hour; hours in the other tables are clock time.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from scenarios.profiles.solar import Position, solar_output

WEATHER = "USA_CA_San.Francisco.Intl.AP.724940_TMY3.epw"
PRICES = "caiso_lmp_da_hr_zones_2021.csv"
HOMES = "citylearn_alameda_100_homes_non_shiftable_load.csv.gz"
SESSIONS = "norway_ev_charging_reports.csv"
HOT_WATER = "resstock_2022_amy2018_AL_100140-0.parquet"

TABLES = Path(__file__).resolve().parents[1] / "scenarios" / "profiles" / "tables"
# In these months the design day is the coldest, which stresses heating. In the others it is the
# sunniest, which stresses PV.
WINTER_MONTHS = (11, 12, 1, 2)
EV_HABITS = 400  # the number of stays that are kept: a varied sample in a small table


def design_weather(path: Path) -> pd.DataFrame:
    """Pick one real day for each month: the coldest in winter, and otherwise the sunniest."""
    weather, site = pvlib.iotools.read_epw(path, coerce_year=2021)
    mid_hour = weather.set_axis(weather.index + pd.Timedelta(minutes=30))
    position = Position(site["latitude"], site["longitude"])
    hours = pd.DataFrame(
        {
            "month": weather["month"].to_numpy(),
            "day": weather["day"].to_numpy(),
            "hour": weather["hour"].to_numpy() - 1,
            "solar_pu": solar_output(mid_hour, position).round(4),
            # The file gives the temperature at the end of each hour; this is the hour's mean.
            "outdoor_c": weather["temp_air"].rolling(2, min_periods=1).mean().round(2).to_numpy(),
        }
    )
    days = []
    for month, rows in hours.groupby("month"):
        daily = rows.groupby("day").mean()
        day = daily["outdoor_c"].idxmin() if month in WINTER_MONTHS else daily["solar_pu"].idxmax()
        days.append(rows[rows["day"] == day])
    return pd.concat(days).set_index(["month", "hour"])


def design_prices(path: Path) -> pd.Series:
    """Return the median NP-15 price for each month and hour.

    The median is used because the price spike of February 2021 would distort a mean.
    """
    prices = pd.read_csv(path, skiprows=3)
    # Go back 1 hour to the start of the interval, and 8 hours from UTC to Pacific Standard Time.
    start = pd.to_datetime(prices["UTC Timestamp (Interval Ending)"]) - pd.Timedelta(hours=1 + 8)
    hours = [start.dt.month.rename("month"), start.dt.hour.rename("hour")]
    return prices["NP-15 LMP"].groupby(hours).median().round(2).rename("price_per_mwh")


def design_homes(path: Path) -> pd.DataFrame:
    """Return each home's hourly load in watts on the most typical day of each month.

    That is the day on which the homes' total load is nearest to the month's mean profile.
    """
    homes = pd.read_csv(path)
    days = []
    for month, rows in homes.groupby("month"):
        kw = rows.filter(like="home_").to_numpy().reshape(len(rows) // 24, 24, -1)
        total = kw.sum(axis=2)
        typical_day = np.linalg.norm(total - total.mean(axis=0), axis=1).argmin()
        index = pd.MultiIndex.from_product([[month], range(24)], names=["month", "hour"])
        days.append(pd.DataFrame((1000 * kw[typical_day]).round().astype(int), index=index))
    return pd.concat(days).add_prefix("w")


def ev_habits(path: Path) -> pd.DataFrame:
    """Return overnight stays of 6 to 22 hours at private chargers, sampled evenly by arrival."""
    log = pd.read_csv(path, sep=";", decimal=",").dropna(subset="End_plugout")
    arrive, leave = (
        pd.to_datetime(log[column], format="%d.%m.%Y %H:%M")
        for column in ("Start_plugin", "End_plugout")
    )
    hour, night = pd.Timedelta(hours=1), pd.Timedelta(hours=3)
    # A stay counts as overnight if the car is plugged in at 03:00.
    overnight = (arrive - night).dt.date != (leave - night).dt.date
    kept = overnight & ((leave - arrive) / hour).between(6, 22) & (log["User_type"] == "Private")
    stays = pd.DataFrame(
        {
            "arrival_hour": (arrive - arrive.dt.normalize()) / hour,
            "departure_hour": (leave - leave.dt.normalize()) / hour,
            "energy_kwh": log["El_kWh"],
        }
    )[kept].sort_values(["arrival_hour", "departure_hour", "energy_kwh"])
    return stays.iloc[np.linspace(0, len(stays) - 1, EV_HABITS).round().astype(int)].round(2)


def hot_water(path: Path) -> pd.Series:
    """Return the share of a year's electric water heating that falls in each hour of the day."""
    home = pd.read_parquet(path)
    # The timestamps mark the end of each quarter of an hour in Eastern Standard Time, but the home
    # is in Alabama, which keeps Central Time.
    start = (home["timestamp"] - pd.Timedelta(minutes=15)).dt.tz_localize("Etc/GMT+5")
    hour = start.dt.tz_convert("America/Chicago").dt.hour.rename("hour")
    kwh = home["out.electricity.hot_water.energy_consumption"].groupby(hour).sum()
    return (kwh / kwh.sum()).round(4).rename("share")


def main() -> None:
    """Find the source files in the folder that the command line names, and write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    def find(name: str) -> Path:
        return next(folder.rglob(name), None) or parser.error(f"{folder} holds no {name}")

    days = design_weather(find(WEATHER)).join(design_prices(find(PRICES)))
    days.to_csv(TABLES / "design_days.csv", lineterminator="\n")
    design_homes(find(HOMES)).to_csv(TABLES / "homes.csv", lineterminator="\n")
    ev_habits(find(SESSIONS)).to_csv(TABLES / "ev_habits.csv", index=False, lineterminator="\n")
    hot_water(find(HOT_WATER)).to_csv(TABLES / "hot_water.csv", lineterminator="\n")


if __name__ == "__main__":
    main()
