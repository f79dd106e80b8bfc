"""Small input files, written as their publishers and their users write them."""

import csv
import gzip
import io
import zipfile
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd

from scenarios.readers.hints import Hints
from scenarios.timeline import Timeline

PACIFIC = ZoneInfo("America/Los_Angeles")
CLEAR_DAY = [0] * 6 + [50, 200, 400, 600, 750, 850, 850, 750, 600, 400, 200, 50] + [0] * 6


def hints(key="load", **given):
    return Hints(key, PACIFIC, **given)


def period(start, hours=24, step_minutes=60, zone=PACIFIC):
    return Timeline(pd.Timestamp(start, tz=zone), step_minutes, hours * 60 // step_minutes)


def write(*lines, name="input.csv"):
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return Path(name)


def on_steps(file, timeline, any_year=False, warnings=None):
    """The file's first series."""
    warnings = [] if warnings is None else warnings
    return file.series.onto(timeline, False, any_year, warnings)[:, 0]


def save(
    rows, form="csv", delimiter=",", encoding="utf-8", newline="\n", comma=False, name="saved.dat"
):
    """Rows of text and numbers in a file whose name says nothing of its format."""
    path = Path(name)
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        return path
    if form == "parquet":
        pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(path)
        return path
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(
        [str(c).replace(".", ",") if comma and isinstance(c, float) else c for c in row]
        for row in rows
    )
    content = text.getvalue().encode(encoding)
    if form == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner.csv", content)
    else:
        path.write_bytes(gzip.compress(content) if form == "gzip" else content)
    return path


def epw(days=((5, 14), (5, 15), (5, 16)), place="37.62,-122.40,-8.0", ghi=CLEAR_DAY):
    """An overcast sky, all diffuse. The dry bulb is the day of the month plus 0.1 an hour."""
    lines = [f"LOCATION,Town,XX,USA,TMY3,000000,{place},2.0", "DESIGN CONDITIONS,0"]
    lines += ["TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0"]
    lines += ["HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0", "COMMENTS 1,", "COMMENTS 2,"]
    lines += ["DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"]
    for month, day in days:
        for hour, light in enumerate(ghi, 1):
            fields = [1990 + month, month, day, hour, 0, "?9", round(day + hour / 10, 1)]
            fields += [0] * 6 + [light, 0, light] + [0] * 5 + [2.0] + [0] * 13
            lines.append(",".join(map(str, fields)))
    return write(*lines, name="town.epw")
