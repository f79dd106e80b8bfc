"""The cases that a study can run, in order. Each has a controller in `cosim.loop.controllers`."""

from typing import NamedTuple


class Look(NamedTuple):
    label: str
    colour: str


CASES = {
    "static": Look("Static (uncoordinated)", "#E69F00"),
    "local": Look("Local (volt-var)", "#009E73"),
    "dynamic": Look("Dynamic (coordinated)", "#0072B2"),
}
