"""Find a kind of limit by its name, or by the kind of one of its violations."""

from cosim.limits import LIMIT_KINDS
from cosim.limits.phasor_limit import PhasorLimit

BY_NAME = {kind.name: kind for kind in LIMIT_KINDS}
BY_VIOLATION = {violation: kind for kind in LIMIT_KINDS for violation in kind.violations}
# The kinds that a study has only if it sets them.
OPTIONAL = {kind.name: kind for kind in LIMIT_KINDS if issubclass(kind, PhasorLimit)}
