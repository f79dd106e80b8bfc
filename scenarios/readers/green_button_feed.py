"""Parse the Atom feed of Green Button XML, and follow the links between its entries.

A UsagePoint is a meter. Each of its MeterReadings links to IntervalBlocks, which hold the readings,
and to a ReadingType, which says what they measure. The entries may come in any order.
"""

import io
import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

from scenarios.errors import ScenarioError
from scenarios.readers.xml_limits import check_xml

_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_MOST_DEPTH = 50  # a feed nests its elements about 8 deep
_ELEMENTS_PER_READING = 30  # enough for a feed that has an entry for each reading
_MOST_SEGMENTS = 20  # of a link's path; the standard's longest has 12
_Href = tuple[str, ...]  # the segments of a link's path


@dataclass(eq=False)
class Resource:
    """A UsagePoint, MeterReading, ReadingType or IntervalBlock, with the links of its entry."""

    kind: str
    position: int  # in the order of the file
    title: str = ""
    links: dict[str, list[_Href]] = field(default_factory=dict)  # by relation, such as "self"
    fields: dict[str, str] = field(default_factory=dict)  # the text of each element within it
    readings: list[tuple[str, str, str]] = field(default_factory=list)  # start, duration, value

    def hrefs(self, *relations: str) -> list[_Href]:
        return [href for relation in relations for href in self.links.get(relation, ())]

    def places(self) -> list[_Href]:
        """Return the addresses of the resource and of all that contain it, the nearest first."""
        found = (href[:n] for href in self.hrefs("self", "up") for n in range(len(href), 0, -1))
        return sorted(dict.fromkeys(found), key=len, reverse=True)


@dataclass(frozen=True)
class Block:
    """An IntervalBlock with what its links lead to."""

    block: Resource
    reading_type: Resource
    usage_point: Resource | None


class _Index:
    """The resources of one kind, which can be found by a link or by their order in the file."""

    def __init__(self, resources: Sequence[Resource], kind: str) -> None:
        self.all = [resource for resource in resources if resource.kind == kind]
        self._by_href: dict[_Href, list[Resource]] = defaultdict(list)
        self._by_ending: dict[_Href, list[Resource]] = defaultdict(list)
        for resource in self.all:
            for href in resource.hrefs("self", "related"):
                self._by_href[href].append(resource)
                for n in range(1, len(href) - 1):
                    self._by_ending[href[n:]].append(resource)

    def linked(self, hrefs: Iterable[_Href], origin: Resource) -> Resource | None:
        """Return the resource that the first of `hrefs` to lead anywhere leads to.

        A relative link matches the end of an absolute one. Of several resources with one address,
        the last before `origin` is taken.
        """
        for href in hrefs:
            endings = (self._by_href.get(href[n:]) for n in range(1, len(href) - 1))
            found = self._by_href.get(href) or self._by_ending.get(href)
            if found := found or next(filter(None, endings), None):
                return found[max(_count_before(found, origin) - 1, 0)]
        return None

    def before(self, origin: Resource) -> Resource | None:
        """Return the last resource before `origin`, or else the first of all."""
        return self.all[max(_count_before(self.all, origin) - 1, 0)] if self.all else None


def linked_blocks(name: str, text: str) -> Iterator[Block]:
    """Yield the blocks of readings in the file called `name`.

    Where a link is missing, the order of the file stands in for it.
    """
    resources = _resources(name, text)
    points, meter_readings, types, blocks = (_Index(resources, kind) for kind in _KINDS)
    filled = [block for block in blocks.all if block.readings]
    for block in filled if types.all else ():
        owner = meter_readings.linked(block.places(), block) or meter_readings.before(block)
        related = block.hrefs("related") + (owner.hrefs("related") if owner else [])
        reading_type = types.linked(related, owner or block)
        point = points.linked(block.places() + (owner.places() if owner else []), block)
        yield Block(
            block,
            reading_type or _type_by_order(name, block, types.all, blocks.all),
            point or points.before(owner or block),
        )


def _count_before(resources: Sequence[Resource], origin: Resource) -> int:
    return bisect(resources, origin.position, key=lambda resource: resource.position)


def _type_by_order(
    name: str, block: Resource, types: Sequence[Resource], blocks: Sequence[Resource]
) -> Resource:
    """Return the ReadingType before a block, or the one after it in a file that ends with a type.

    It is an error if a type of the same unit lies next to that one and differs from it, because
    the order then does not show which is meant.
    """
    count = _count_before(types, block)
    follows = types[0].position > blocks[0].position and count < len(types)
    index = count if follows else count - 1
    chosen, beside = types[index], index + (1 if follows else -1)
    if 0 <= beside < len(types):
        other = types[beside]
        adjacent = _count_before(blocks, other) == _count_before(blocks, chosen)
        same_unit = other.fields.get("uom") == chosen.fields.get("uom")
        if adjacent and same_unit and other.fields != chosen.fields:
            raise ScenarioError(
                f"{name} has several ReadingTypes, and no link says which one its readings have. "
                "Download it again, or download the CSV form."
            )
    return chosen


def _resources(name: str, text: str) -> list[Resource]:
    """Parse the feed, dropping each reading's elements once they are read to save memory."""
    xml = text.strip().encode()
    check_xml(name, xml, ("value",), _ELEMENTS_PER_READING)
    resources: list[Resource] = []
    readings: list[tuple[str, str, str]] = []
    depth, first_of_entry = 0, 0
    # The text has been decoded already, so the encoding that it declares no longer holds.
    parser = ElementTree.XMLParser(encoding="utf-8")
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end"), parser):
        tag = _local_name(element)
        depth += 1 if event == "start" else -1
        if depth > _MOST_DEPTH:
            raise ScenarioError(
                f"{name} nests XML elements more than {_MOST_DEPTH} deep, which Green Button "
                "never does. Download it again."
            )
        if event == "start":
            first_of_entry = len(resources) if tag == "entry" else first_of_entry
        elif tag == "IntervalReading":
            texts = _texts(element)
            readings.append(
                (texts.get("start", ""), texts.get("duration", ""), texts.get("value", ""))
            )
            element.clear()
        elif tag in _KINDS and (len(element) or tag != "ReadingType"):
            resources.append(Resource(tag, len(resources), fields=_texts(element)))
            if tag == "IntervalBlock":
                resources[-1].readings, readings = readings, []
            element.clear()
        elif tag == "entry":
            title, links = (element.findtext("{*}title") or "").strip(), _links(element)
            for resource in resources[first_of_entry:]:
                resource.title, resource.links = title, links
            element.clear()
    return resources


def _local_name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _texts(element: ElementTree.Element) -> dict[str, str]:
    """Return the text of the elements within one, by name. The first of a name is kept."""
    within = reversed(list(element.iter()))
    return {_local_name(each): text for each in within if (text := (each.text or "").strip())}


def _links(entry: ElementTree.Element) -> dict[str, list[_Href]]:
    links = defaultdict(list)
    for link in entry.findall("{*}link"):
        path = re.sub(r"^(\w+:)?//[^/]*", "", link.get("href", "").strip())
        if href := tuple(part for part in path.split("/") if part.strip(".")):
            links[link.get("rel", "")].append(href[-_MOST_SEGMENTS:])
    return links
