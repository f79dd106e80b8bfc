"""Word the warnings of the self-checks, which stand before all others in a study's results."""

from collections.abc import Iterable, Sequence

from dss_models.engine.feeder import Feeder
from dss_models.engine.master import MasterRun
from dss_models.engine.self_check import starting_differences

_LABEL = "Self-check: "
# A warning names this many differences. The first are the causes, and the last two their effects.
_NAMED_CAUSES, _NAMED_EFFECTS = 3, 2


def starting_warnings(master: MasterRun, feeder: Feeder) -> tuple[str, ...]:
    """Return a warning if the study does not start from the circuit as its master leaves it."""
    differences = starting_differences(master, feeder)
    if differences is None:
        return (
            f"{_LABEL}OpenDSS finds no solution for the circuit as its master leaves it, so the "
            "study's starting point could not be compared with one. Solve the master in OpenDSS to "
            "find the cause.",
        )
    finding = "the study does not start from the circuit as its master leaves it"
    remedy = "Write the state that the circuit should have into the master, or into feeder.edits."
    return (self_check_warning(finding, differences, remedy),) if differences else ()


def self_check_warning(finding: str, differences: Sequence[str], remedy: str) -> str:
    """Return the warning for a self-check that found these differences."""
    named = list(differences)
    if (unnamed := len(named) - _NAMED_CAUSES - _NAMED_EFFECTS) > 0:
        named[_NAMED_CAUSES:-_NAMED_EFFECTS] = [f"{unnamed:,} more elements differ"]
    return f"{_LABEL}{finding}: {'; '.join(named)}. The results may be wrong. {remedy}"


def self_checks_first(warnings: Iterable[str]) -> list[str]:
    """Return the warnings with those of the self-checks first, and otherwise in their order."""
    return sorted(warnings, key=lambda warning: not is_self_check(warning))


def is_self_check(warning: str) -> bool:
    """Return whether a warning comes from a self-check."""
    return warning.startswith(_LABEL)
