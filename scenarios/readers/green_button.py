"""Read Green Button XML (the ESPI standard) into a table like that of its CSV form."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.readers.green_button_feed import Block, Resource, linked_blocks
from scenarios.readers.meter_channels import Channel, total, usage_table
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S, HOUR_S, utc_timestamp

# ESPI's codes, by the element of a ReadingType that holds them. An absent element counts as 0.
_WATT_HOURS, _WATTS = 72, 38  # uom
_ELECTRICITY = (0, 1, 2)  # commodity: not stated, metered at the secondary, or at the primary
_DIRECTIONS = {0: "delivered", 1: "delivered", 4: "net", 19: "received", 20: "total"}
_REGISTERS = (1, 2, 3, 9)  # accumulationBehaviour: bulk quantity, cumulative (two kinds), summation
_EXTREMES = (8, 9, 16, 17, 23, 24, 25)  # dataQualifier: the highest or lowest values observed
_SINGLE_PHASES = (128, 64, 32, 129, 65, 33)  # phase: A, B and C, alone or to neutral
# A reading this long is the total of a day or of a bill. A day of 23 hours is one too.
_TOTAL_S = DAY_S / 2
# A register falls only when it rolls over or is reset. Readings that are labelled as a register,
# but fall in more than this share of the intervals, are each the energy of one interval.
_MOST_FALLS = 0.1
_Form = Literal["energy", "register", "demand"]
_FORMS: tuple[_Form, ...] = ("energy", "register", "demand")  # in order of preference


class _Quantity(NamedTuple):
    """What some readings measure."""

    direction: str
    form: _Form
    phase: int  # 0 for all the phases together


def is_xml(content: bytes) -> bool:
    """Return whether a file's content looks like Green Button XML."""
    head = content[:20_000].replace(b"\0", b"")
    return b"espi" in head and b"<" in head.lstrip()[:8]


def green_button_table(path: Path, text: str) -> Table:
    """Return a table of the net kWh taken from the grid in each interval.

    A file with several electricity meters gives a column `meter` as well. Gas, water and reactive
    energy are left out.
    """
    readings: dict[Resource | None, dict[_Quantity, list[FloatArray]]] = {}
    try:
        for block in linked_blocks(path.name, text):
            if (quantity := _quantity(block)) and len(rows := _readings(block)):
                readings.setdefault(block.usage_point, defaultdict(list))[quantity].append(rows)
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise ScenarioError(
            f"{path.name} is damaged Green Button XML ({error}). Download it again."
        ) from None
    by_name: dict[str, dict[_Quantity, list[FloatArray]]] = {}
    for name, quantities in zip(_meter_names(list(readings)), readings.values(), strict=True):
        for quantity, blocks in quantities.items():
            by_name.setdefault(name, defaultdict(list))[quantity] += blocks
    nets = {name: _net_energy(path, quantities) for name, quantities in by_name.items()}
    nets = {name: net for name, net in nets.items() if len(net)}
    if not nets:
        raise ScenarioError(
            f"{path.name} holds no electricity readings in Wh or W. Download an electric meter, "
            "or the CSV form."
        )
    # A meter that has only totals is kept if all are so, since a later error names their step.
    nets = {name: net for name, net in nets.items() if not _is_totals(net)} or nets
    return usage_table(path.name, {name: [net] for name, net in nets.items()}, len(nets) > 1)


def _meter_names(points: Sequence[Resource | None]) -> list[str]:
    """Name each meter by its title, or by its address if the titles do not tell them apart.

    Usage points with one address are one meter, as in downloads that have been joined.
    """
    addresses = [
        "/".join(point.hrefs("self")[0]) if point and point.hrefs("self") else f"meter {number}"
        for number, point in enumerate(points, 1)
    ]
    titles = [point.title if point else "" for point in points]
    for names in (titles, [address.rpartition("/")[2] for address in addresses]):
        name_of = dict(zip(addresses, names, strict=True))
        if all(names) and len({name.lower() for name in name_of.values()}) == len(name_of):
            return [name_of[address] for address in addresses]
    return addresses


def _code(block: Block, element: str) -> int:
    return int(block.reading_type.fields.get(element, 0))


def _quantity(block: Block) -> _Quantity | None:
    """Return what a block measures, or None unless it is real electric energy or mean power."""
    service = block.usage_point.fields.get("kind", "0") if block.usage_point else "0"
    unit, direction = _code(block, "uom"), _DIRECTIONS.get(_code(block, "flowDirection"))
    electric = service == "0" and _code(block, "commodity") in _ELECTRICITY
    if not electric or not direction or unit not in (_WATT_HOURS, _WATTS):
        return None
    register = _code(block, "accumulationBehaviour") in _REGISTERS
    if unit == _WATTS and (register or _code(block, "dataQualifier") in _EXTREMES):
        return None
    form: _Form = "demand" if unit == _WATTS else "register" if register else "energy"
    phase = _code(block, "phase")
    return _Quantity(direction, form, phase if phase in _SINGLE_PHASES else 0)


def _readings(block: Block) -> FloatArray:
    """Return a row of start, end and value for each reading. The value is in kWh or kW.

    A reading with no time of its own follows the one before it, from the start of the block.
    """
    scale = 10.0 ** (_code(block, "powerOfTenMultiplier") - 3)
    rows, end_s, usual_s = (
        [],
        float(block.block.fields.get("start", "nan")),
        _code(block, "intervalLength"),
    )
    for start, duration, value in block.block.readings:
        start_s = float(start) if start else end_s
        end_s = start_s + (float(duration) if duration else usual_s)
        if not 0 <= start_s <= end_s < 2**33:
            raise ValueError(f"a reading starts at {start!r} and lasts {duration!r} seconds")
        if value:
            rows.append((start_s, end_s, scale * float(value)))
    table = np.array(rows).reshape(-1, 3)
    # Some utilities start an interval a second late, or end it a second early.
    minutes_s = 60 * np.round(table[:, :2] / 60)
    table[:, :2] = np.where(np.abs(table[:, :2] - minutes_s) <= 1, minutes_s, table[:, :2])
    return table


def _net_energy(path: Path, readings: Mapping[_Quantity, Sequence[FloatArray]]) -> Channel:
    """Return the energy that one meter took from the grid, less the energy that it sent."""
    by_direction = {
        direction: _one_direction(
            path, {q: r for q, r in readings.items() if q.direction == direction}
        )
        for direction in dict.fromkeys(_DIRECTIONS.values())
    }
    nothing = total([])
    detailed = {d: c for d, c in by_direction.items() if len(c) and not _is_totals(c)}
    if detailed and "net" not in detailed:
        for direction in ("delivered", "received"):
            if direction not in detailed and by_direction[direction].kwh.any():
                raise ScenarioError(
                    f"{path.name} gives the energy {direction} only as daily or longer totals, so "
                    "the net energy of each interval is unknown. Download interval readings for "
                    "both directions."
                )
    delivered, net, received, both = (
        (detailed or by_direction).get(direction, nothing) for direction in by_direction
    )
    sent = Channel(received.start_s, received.end_s, -np.abs(received.kwh))
    if not len(delivered):  # ESPI's total is the sum of the two directions, both as positive
        delivered = total([both, sent]) if len(both) else nothing
    difference = total([delivered, sent])
    if len(delivered) and len(sent):
        return difference.filled_from(net)
    return net.filled_from(difference)


def _one_direction(path: Path, readings: Mapping[_Quantity, Sequence[FloatArray]]) -> Channel:
    """Return the energy that flowed one way. A file may give it several times over.

    At each time, energy is preferred to a register and that to demand, a short interval to a long
    one, and all the phases together to their sum. Daily totals serve only if there is nothing else.
    """
    found = [
        (quantity, channel)
        for quantity in sorted(readings, key=lambda quantity: _FORMS.index(quantity.form))
        for channel in _channels(path, quantity, np.concatenate(readings[quantity]))
    ]
    by_phase: dict[int, list[Channel]] = defaultdict(list)
    for quantity, channel in [pair for pair in found if not _is_totals(pair[1])] or found:
        by_phase[quantity.phase].append(channel)
    merged = {phase: reduce(Channel.filled_from, by_phase[phase]) for phase in by_phase}
    return merged.pop(0, total([])).filled_from(total(list(merged.values())))


def _channels(path: Path, quantity: _Quantity, rows: FloatArray) -> Iterator[Channel]:
    """Yield the energy in some readings, as a channel for each length, the shortest first."""
    rows = np.unique(rows, axis=0)  # blocks may overlap, and repeat their readings
    lengths_s = rows[:, 1] - rows[:, 0]
    for length_s in np.unique(lengths_s):
        start_s, end_s, values = rows[lengths_s == length_s].T
        clashes = (start_s[1:] < end_s[:-1]) | (start_s[1:] == start_s[:-1])
        if clashes.any():
            raise ScenarioError(
                f"{path.name} holds more than one series of {quantity.direction} energy for one "
                f"meter at {utc_timestamp(int(start_s[clashes.argmax()])):%Y-%m-%d %H:%M} UTC. "
                "Download one electric meter, or the CSV form."
            )
        if quantity.form == "demand":
            values = values * length_s / HOUR_S
        elif quantity.form == "register":
            rises = np.diff(values)
            valid = (rises >= 0) | (quantity.direction == "net")
            if (~valid).sum() <= max(_MOST_FALLS * len(rises), 1):
                # A register is read at the end of its interval.
                start_s, end_s, values = end_s[:-1][valid], end_s[1:][valid], rises[valid]
        channel = Channel(start_s.astype(np.int64), end_s.astype(np.int64), values)
        channel = channel.only(channel.end_s > channel.start_s)
        if len(channel):
            # A register's rise over a long gap says nothing of when the energy was used.
            short = channel.end_s - channel.start_s < _TOTAL_S
            yield channel.only(short) if short.any() else channel


def _is_totals(channel: Channel) -> bool:
    return bool((channel.end_s - channel.start_s >= _TOTAL_S).all())
