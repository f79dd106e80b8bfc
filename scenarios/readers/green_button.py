"""Read Green Button XML (the ESPI standard) into a table like that of its CSV form."""

from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from scenarios.errors import ScenarioError
from scenarios.readers.tabular import Table

_WATT_HOURS, _REVERSE = "72", "19"  # ESPI's codes for the unit, and for energy sent to the grid


def is_xml(content: bytes) -> bool:
    """Return whether a file's content looks like Green Button XML."""
    return b"espi" in content[:20_000].replace(b"\0", b"") and b"<" in content[:8]


def green_button_table(path: Path, text: str) -> Table:
    """Return a table of the net kWh taken from the grid in each interval.

    Each block of readings takes its unit and direction from the ReadingType element before it.
    """
    rows = []
    try:
        root = ElementTree.fromstring(text.strip())
        reading_types = root.findall(".//{*}ReadingType")
        reading_type = next((k for k in reading_types if k.findtext("{*}uom") == _WATT_HOURS), None)
        for element in root.iter():
            name = element.tag.rpartition("}")[2]
            if name == "ReadingType" and len(element):
                reading_type = element
            elif name == "IntervalReading" and reading_type is not None:
                if reading_type.findtext("{*}uom") != _WATT_HOURS:
                    continue
                start = int(element.findtext(".//{*}start", ""))
                end = start + int(element.findtext(".//{*}duration", ""))
                scale = 10.0 ** int(reading_type.findtext("{*}powerOfTenMultiplier") or 0) / 1e3
                sign = -1 if reading_type.findtext("{*}flowDirection") == _REVERSE else 1
                kwh = sign * scale * float(element.findtext("{*}value", ""))
                rows.append((start, end, sign, kwh))
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise ScenarioError(
            f"{path.name} is damaged Green Button XML ({error}). Download it again."
        ) from None
    cells = pd.DataFrame(rows, columns=["start", "end", "sign", "usage kWh"]).drop_duplicates()
    if cells.empty or cells.duplicated(["start", "sign"]).any():
        raise ScenarioError(
            f"{path.name} holds {'no' if cells.empty else 'more than one series of'} electricity "
            "readings in Wh. Download one electric meter, or the CSV form."
        )
    cells = cells.groupby(["start", "end"], as_index=False)[["usage kWh"]].sum()
    return Table(path.name, cells.set_axis(cells.index + 1), delimiter=None)
