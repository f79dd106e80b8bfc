"""Green Button XML gives the energy that its links and ESPI's codes say that it holds."""

import random
from pathlib import Path

import pytest

from scenarios.errors import ScenarioError
from scenarios.readers.green_button import green_button_table
from scenarios.readers.load import read_load
from tests.files import hints, write

MIDNIGHT_S = 1621062000  # 15 May 2021 in California
SITE = "https://utility.example/espi/1_1/resource/"


def entry(kind, body="", title="", **links):
    hrefs = [(rel, href) for rel, given in links.items() for href in given.split()]
    return (
        "<entry>"
        + "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in hrefs)
        + f"<title>{title}</title><content><espi:{kind}>{body}</espi:{kind}></content></entry>"
    )


def elements(**values):
    return "".join(f"<espi:{name}>{value}</espi:{name}>" for name, value in values.items())


def point(number=1, service=0, title=""):
    body = elements(ServiceCategory=elements(kind=service))
    return [entry("UsagePoint", body, title, self=f"UsagePoint/{number}")]


def channel(number, values, step_s=3600, start_s=0, meter=1, own="", other="", **codes):
    """A MeterReading, its type and its block. `own` and `other` prefix self and other links."""
    home, kind = f"UsagePoint/{meter}/MeterReading/{number}", f"ReadingType/{number}"
    periods = (
        elements(duration=step_s, start=MIDNIGHT_S + start_s + n * step_s)
        for n in range(len(values))
    )
    readings = "".join(
        elements(IntervalReading=elements(timePeriod=period, value=value))
        for period, value in zip(periods, values, strict=True)
    )
    blocks = f"{other}{home}/IntervalBlock"
    return [
        entry("MeterReading", self=own + home, related=f"{blocks} {other}{kind}"),
        entry("ReadingType", elements(**{"uom": 72, "flowDirection": 1} | codes), self=own + kind),
        entry("IntervalBlock", readings, self=f"{own}{home}/IntervalBlock/1", up=blocks),
    ]


def feed(entries):
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f"<feed {spaces}>{''.join(entries)}</feed>"


def kwh(entries):
    return list(green_button_table(Path("usage.xml"), feed(entries)).numbers("usage kWh"))


def unlinked(entries):
    return [each.replace("<link ", "<other ") for each in entries]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("own", "other"), [("", ""), (SITE, SITE), (SITE, ""), ("", SITE)])
def test_links_are_followed_in_any_order(own, other, seed):
    links = {"own": own, "other": other}
    entries = [
        *point(1),
        *point(11, service=1),
        *channel(1, [3000, 1000], **links),
        *channel(11, [5, 20], flowDirection=19, powerOfTenMultiplier=2, **links),
        *channel(2, [70, 70], uom=73, **links),
        *channel(3, [900, 900], meter=11, **links),
    ]
    random.Random(seed).shuffle(entries)
    assert kwh(entries) == pytest.approx([2.5, -1])


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        ([([3000, 1000], {}), ([2000, -500], {"flowDirection": 4})], [2, -0.5]),
        ([([3000], {}), ([1000], {"flowDirection": 19}), ([2000], {"flowDirection": 4})], [2]),
        ([([4000], {"flowDirection": 20}), ([1000], {"flowDirection": 19})], [2]),
        ([([9000, 9000], {"step_s": 86400}), ([1000, 2000], {})], [1, 2]),
        ([([3000, 4000], {}), ([1000, 2000], {"step_s": 1800})], [1, 2, 4]),
        ([([1000, 2000], {"step_s": 1800}), ([1000], {"flowDirection": 19})], [0.5, 1.5]),
        ([([4000, 8000], {"step_s": 900, "uom": 38})], [1, 2]),
        ([([5000], {"uom": 38}), ([1000], {})], [1]),
        ([([50_000, 51_000, 53_500], {"accumulationBehaviour": 1})], [1, 2.5]),
        ([([99_000, 99_500, 300, 1300], {"accumulationBehaviour": 9})], [0.5, 1]),
        ([([50_000, 51_000], {"accumulationBehaviour": 1}), ([700, 1000], {})], [0.7, 1]),
        ([([2000, 1000, 2000, 1000], {"accumulationBehaviour": 1})], [2, 1, 2, 1]),
        ([([1000], {"phase": 128}), ([1000], {"phase": 64})], [2]),
        ([([1000], {"phase": 128}), ([3000], {"phase": 224})], [3]),
        ([([1000], {}), ([8000], {"commodity": 7})], [1]),
    ],
)
def test_each_kwh_is_counted_once(channels, expected):
    entries = [e for n, (values, codes) in enumerate(channels) for e in channel(n, values, **codes)]
    assert kwh(entries) == pytest.approx(expected)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 0, 2)])
def test_without_links_the_order_of_the_file_decides(order):
    channels = channel(1, [3000]), channel(2, [1000], flowDirection=19)
    assert kwh(unlinked([entries[i] for entries in channels for i in order])) == [2]


def test_several_meters_are_several_homes_whatever_their_steps():
    entries = [*point(1, title="House"), *point(2, title="Barn"), *channel(1, [1000] * 24)]
    text = feed([*entries, *channel(2, [1000] * 48, step_s=1800, meter=2)])
    series = read_load(write(text), hints()).series
    mean_kw = dict(zip(map(str.lower, series.names), series.values.mean(axis=0), strict=True))
    assert mean_kw == {"house": 1, "barn": 2}


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (channel(1, [5], uom=169), "no electricity readings"),
        (channel(1, [5], uom=38, dataQualifier=8), "no electricity readings"),
        (channel(1, [5]) + channel(2, [6]), "more than one series .* 2021-05-15 07:00 UTC"),
        (channel(1, [5]) + channel(2, [6], 86400, flowDirection=19), "received only as daily"),
        (unlinked(channel(1, [])[:2] + channel(2, [6], flowDirection=19)), "no link says"),
        (channel(1, ["five"]), "damaged"),
        (["<a>" * 1000, "</a>" * 1000], "more than 50 deep"),
        (["<a/>" * 600_000], "500,000 empty"),
    ],
)
def test_what_cannot_be_read_is_named(entries, message):
    with pytest.raises(ScenarioError, match=f"^usage.xml .*{message}"):
        kwh(entries)


def test_entities_are_not_expanded():
    with pytest.raises(ScenarioError, match="defines XML entities"):
        green_button_table(Path("usage.xml"), '<!DOCTYPE feed [<!ENTITY a "a">]>' + feed(["&a;"]))
