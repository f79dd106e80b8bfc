"""Screen the properties that an untrusted circuit gives its elements."""

from dss_models.engine.instance import vocabulary
from dss_models.errors import FeederError
from dss_models.parsing.hazards import without_points
from dss_models.parsing.sizes import checked_size
from dss_models.syntax import Parameter, completed

# These properties make OpenDSS load a library of executable code.
_PROGRAM_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
# In these classes, `action` operates a switch.
_SWITCHING_CLASSES = ("swtcontrol", "fuse", "relay", "recloser")
# OpenDSS copies a bus's node numbers into a buffer without checking its size. It has room for 50,
# or for more if an element has more conductors.
MOST_NODES_OF_A_BUS = 50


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
        if name.startswith("bus") and value.count(".") > MOST_NODES_OF_A_BUS:
            _check_nodes(name, value)
        if name == "action" and not _action_is_kept(kind, value):
            continue
        if name not in ("debugtrace", "memorymapping", *_PROGRAM_PROPERTIES):
            kept.append(checked_size(kind, Parameter(name, parameter.value, parameter.quoted)))
    return without_points(kept) if kind == "xycurve" else kept


def _action_is_kept(kind: str, action: str) -> bool:
    """Return whether an action changes the circuit. The others save files or take readings."""
    if kind == "energymeter" and action.startswith("r"):
        raise FeederError(
            "a meter's action=reduce changes the circuit and is not run here. Run it in OpenDSS, "
            "'Save Circuit', and give the saved master."
        )
    # A meter can allocate loads, and a shape can be normalised.
    return kind in _SWITCHING_CLASSES or action.startswith("a" if kind == "energymeter" else "n")


def _check_nodes(name: str, buses: str) -> None:
    for bus in buses.replace(",", " ").split() if name == "buses" else [buses]:
        if bus.count(".") > MOST_NODES_OF_A_BUS:
            raise FeederError(
                f"{name}={bus[:40]} lists more than {MOST_NODES_OF_A_BUS} nodes. Give one node "
                "for each conductor."
            )
