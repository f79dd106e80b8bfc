"""What an untrusted circuit may ask of OpenDSS."""

from dataclasses import replace

from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.syntax import Parameter, completed

# Commands that change only the circuit in memory, and take no file.
PASSED_VERBS = (
    "allocateloads", "calcvoltagebases", "makebuslist", "makeposseq", "remove", "reprocessbuses",
    "setbusxy", "setkvbase", "setloadandgenkv",
)  # fmt: skip
CIRCUIT_OPTIONS = (
    "%normal", "algorithm", "allocationfactors", "basefrequency", "cfactors", "cktmodel",
    "defaultbasefrequency", "earthmodel", "longlinecorrection", "neglectloady",
    "numallociterations", "voltagebases",
)  # fmt: skip
# These belong to the master's own study, and only a comparison runs them.
STUDY_OPTIONS = (
    "%growth", "controlmode", "defaultdaily", "defaultyearly", "genmult", "h", "hour", "loadmodel",
    "loadmult", "loadshapeclass", "maxcontroliter", "maxiterations", "miniterations", "mode",
    "number", "sec", "stepsize", "time", "tolerance", "year",
)  # fmt: skip

_PROGRAMS = ("usermodel", "shaftmodel", "dynadll")
_SWITCHES = ("swtcontrol", "fuse", "relay", "recloser")  # any other `action` may save a file
# OpenDSS allocates for these before it reads any data.
_MOST = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), 100)
_MOST |= dict.fromkeys(("npts", "numharm"), 50_000_000)


def screened_properties(kind: str, given: list[Parameter]) -> list[Parameter]:
    """Each property under its full name, without those that write a file."""
    names, kept, place = vocabulary().properties[kind], [], -1
    for parameter in given:
        name = (
            completed(parameter.name, names) if parameter.name else "".join(names[place + 1 :][:1])
        )
        if not name:
            raise FeederError(
                f"a {kind} has no property '{(parameter.name or parameter.value)[:40]}' in this "
                "version of OpenDSS. Correct or remove it."
            )
        place, value = names.index(name), parameter.value.strip().lower()
        if name in _PROGRAMS and value != "none":
            raise FeederError(
                f"{name} would load the program {parameter.value}, which is never done here. "
                "Replace it with a built-in model."
            )
        if name in _MOST and not _is_at_most(value, _MOST[name]):
            raise FeederError(f"{name}={value[:40]} should be a number up to {_MOST[name]:,}.")
        saves = name == "action" and kind not in _SWITCHES and not value.startswith("n")
        if not (saves or name in ("debugtrace", "memorymapping", *_PROGRAMS)):
            kept.append(replace(parameter, name=name))
    return kept


def _is_at_most(value: str, most: int) -> bool:
    try:
        return 0 <= float(value) <= most
    except ValueError:
        return False
