"""The kinds of limit that a study can set. Each is a module, imported and listed here."""

from cosim.limits.substation import SubstationLimits
from cosim.limits.thermal import ThermalLimits
from cosim.limits.unbalance import UnbalanceLimit
from cosim.limits.voltage import VoltageLimits
from dss_models.limits.kind import LimitKind

# The first three stay in this order, which is that of `Readings.quantities`.
LIMIT_KINDS: tuple[type[LimitKind], ...] = (
    VoltageLimits,
    ThermalLimits,
    SubstationLimits,
    UnbalanceLimit,
)
