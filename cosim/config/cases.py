"""The cases that a study can run, in order. Each has a controller in `cosim.loop.controllers`."""

from typing import NamedTuple


class CaseStyle(NamedTuple):
    label: str
    colour: str


CASES = {
    "static": CaseStyle("Static (uncoordinated)", "#E69F00"),
    "local": CaseStyle("Local (volt-var)", "#009E73"),
    "dynamic": CaseStyle("Dynamic (coordinated)", "#0072B2"),
}
