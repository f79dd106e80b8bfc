"""Green Button's XML (ESPI), turned into the table that its CSV form would be."""

from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from scenarios.errors import ScenarioError
from scenarios.readers.tabular import Table

_WATT_HOURS, _REVERSE = "72", "19"  # ESPI's codes for the unit, and for energy sent to the grid


def is_xml(content: bytes) -> bool:
    return b"espi" in content[:20_000].replace(b"\0", b"") and b"<" in content[:8]


def green_button_table(path: Path, text: str) -> Table:
    """Net kWh by interval. Each block is in the unit of the reading type that goes before it."""
    rows = []
    try:
        root = ElementTree.fromstring(text.strip())
        kinds = root.findall(".//{*}ReadingType")
        kind = next((k for k in kinds if k.findtext("{*}uom") == _WATT_HOURS), None)
        for element in root.iter():
            name = element.tag.rpartition("}")[2]
            if name == "ReadingType" and len(element):
                kind = element
            elif name == "IntervalReading" and kind is not None:
                if kind.findtext("{*}uom") != _WATT_HOURS:
                    continue
                start = int(element.findtext(".//{*}start", ""))
                end = start + int(element.findtext(".//{*}duration", ""))
                scale = 10.0 ** int(kind.findtext("{*}powerOfTenMultiplier") or 0) / 1e3
                sign = -1 if kind.findtext("{*}flowDirection") == _REVERSE else 1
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
