"""Read the options of a `Set` or `Solve` command."""

from collections.abc import Iterator

from dss_models.engine.instance import vocabulary
from dss_models.parsing import guards
from dss_models.parsing.arithmetic import as_text, evaluate, is_number
from dss_models.parsing.sizes import checked_size
from dss_models.parsing.transcript import Transcript
from dss_models.syntax import Parameter, completed, is_yes

# A limit on iterations is lowered to this. A solve that has not settled by then never does, and
# with a limit of millions it would run for hours. A study's own limits are 200.
MOST_ITERATIONS = 1000

# Each of these options is one number.
_NUMBERS = (
    "%growth", "%normal", "activeactor", "allocationfactors", "basefrequency", "cfactors",
    "defaultbasefrequency", "frequency", "genmult", "h", "hour", "loadmult", "maxcontroliter",
    "maxiterations", "normvmaxpu", "normvminpu", "number", "pricesignal", "sec", "stepsize",
    "tolerance",
)  # fmt: skip
# An option that only repeats OpenDSS's default needs no warning.
_DEFAULTS = {"activeactor": 1, "normvmaxpu": 1.05, "normvminpu": 0.95}


def named_options(given: list[Parameter], transcript: Transcript) -> Iterator[Parameter]:
    """Yield each option that OpenDSS knows under its full name, with its arithmetic done."""
    names, position = vocabulary().options, -1
    for option in given:
        if option.name:
            name = completed(option.name, names)
        else:  # a value without a name sets the option after the previous one
            name = names[position + 1] if position + 1 < len(names) else ""
        if name:
            position = names.index(name)
            yield _bounded(_evaluated(option._replace(name=name)), transcript)
        else:
            position = -1
            transcript.warn(
                f"set {option.name}",
                f"'{(option.name or option.value)[:40]}' is no option in this version of OpenDSS, "
                "and is not applied. Correct or remove it.",
            )


def warn_unless_harmless(option: Parameter, transcript: Transcript) -> None:
    """Warn of an option that is dropped, unless dropping it is known to change nothing."""
    name = option.name
    if (
        name in guards.HARMLESS_OPTIONS
        or (name in _DEFAULTS and evaluate(option.value) == _DEFAULTS[name])
        or (name == "seasonrating" and not is_yes(option.value))
    ):
        return
    remedy = guards.WARNED_OPTIONS.get(name, guards.UNKNOWN_EFFECT)
    transcript.warn(f"set {name}", f"'Set {name}={option.value[:40]}' is not applied. {remedy}")


def _evaluated(option: Parameter) -> Parameter:
    if option.name in _NUMBERS and is_number(option.value):
        return option._replace(quoted=False)
    if option.name in _NUMBERS and (number := evaluate(option.value)) is not None:
        return Parameter(option.name, as_text(number))
    return option


def _bounded(option: Parameter, transcript: Transcript) -> Parameter:
    if option.name not in ("maxiterations", "maxcontroliter"):
        return checked_size("set", option)
    if (number := evaluate(option.value)) is not None and number <= MOST_ITERATIONS:
        return option
    transcript.notes.append(
        f"The limit {option.name}={option.value[:40]} ({transcript.origin}) is taken as "
        f"{MOST_ITERATIONS:,}."
    )
    return Parameter(option.name, str(MOST_ITERATIONS))
