"""List the commands, options and properties that an untrusted circuit may pass to OpenDSS."""

from dataclasses import replace

from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.syntax import Parameter, completed

# These commands are passed on unchanged. They alter only the circuit in memory, and take no file.
PASSED_VERBS = (
    "allocateloads", "calcvoltagebases", "makebuslist", "makeposseq", "remove", "reprocessbuses",
    "setbusxy", "setkvbase", "setloadandgenkv",
)  # fmt: skip
# These options of `Set` are part of the circuit's definition.
CIRCUIT_OPTIONS = (
    "%normal", "algorithm", "allocationfactors", "basefrequency", "cfactors", "cktmodel",
    "defaultbasefrequency", "earthmodel", "longlinecorrection", "neglectloady",
    "numallociterations", "voltagebases",
)  # fmt: skip
# These options of `Set` belong to the master file's own study. Only a comparison applies them.
STUDY_OPTIONS = (
    "%growth", "controlmode", "defaultdaily", "defaultyearly", "genmult", "h", "hour", "loadmodel",
    "loadmult", "loadshapeclass", "maxcontroliter", "maxiterations", "miniterations", "mode",
    "number", "sec", "stepsize", "time", "tolerance", "year",
)  # fmt: skip

# These properties make OpenDSS load a library of executable code.
_PROGRAM_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
# In these classes, `action` operates a switch. In any other class it may save a file, so it is
# dropped unless it is `normalize`.
_SWITCHING_CLASSES = ("swtcontrol", "fuse", "relay", "recloser")
# OpenDSS allocates memory for these sizes before it reads any data, so a huge value could exhaust
# the memory. The limits are far above what a real circuit needs.
_SIZE_LIMITS = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), 100)
_SIZE_LIMITS |= dict.fromkeys(("npts", "numharm"), 50_000_000)


def screened_properties(kind: str, given: list[Parameter]) -> list[Parameter]:
    """Return the properties that are safe to pass to OpenDSS, each under its full name.

    `kind` is the element's class. Properties that would write a file or map one into memory are
    dropped. An unknown property, one that loads a program, or an excessive size is an error.
    """
    names, kept, position = vocabulary().properties[kind], [], -1
    for parameter in given:
        if parameter.name:
            name = completed(parameter.name, names)
        else:  # a value without a name sets the property after the previous one
            name = names[position + 1] if position + 1 < len(names) else ""
        if not name:
            raise FeederError(
                f"a {kind} has no property '{(parameter.name or parameter.value)[:40]}' in this "
                "version of OpenDSS. Correct or remove it."
            )
        position, value = names.index(name), parameter.value.strip().lower()
        if name in _PROGRAM_PROPERTIES and value != "none":
            raise FeederError(
                f"{name} would load the program {parameter.value}, which is not allowed. "
                "Replace it with a built-in model."
            )
        if name in _SIZE_LIMITS and not _is_at_most(value, _SIZE_LIMITS[name]):
            raise FeederError(
                f"{name}={value[:40]} should be a number up to {_SIZE_LIMITS[name]:,}."
            )
        saves_file = (
            name == "action" and kind not in _SWITCHING_CLASSES and not value.startswith("n")
        )
        if not (saves_file or name in ("debugtrace", "memorymapping", *_PROGRAM_PROPERTIES)):
            kept.append(replace(parameter, name=name))
    return kept


def _is_at_most(value: str, most: int) -> bool:
    try:
        return 0 <= float(value) <= most
    except ValueError:
        return False
