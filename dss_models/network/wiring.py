"""How a device is connected to the feeder, and the Generator that stands for it in OpenDSS."""

from dataclasses import dataclass

from dss_models.network.model import Network
from dss_models.syntax import quote


@dataclass(frozen=True)
class Wiring:
    """The connection of a device to the feeder, which is the same as that of its site."""

    terminal: str  # bus and nodes, as in `65.1.2`
    phases: int
    connection: str  # "wye" or "delta"
    kv: float

    @classmethod
    def at(cls, network: Network, site: int) -> "Wiring":
        """Return the wiring of a device at `site`, which is an index into `network.sites`."""
        sites = network.sites
        connection = "delta" if sites.delta[site] else "wye"
        return cls(sites.terminal[site], int(sites.phases[site]), connection, float(sites.kv[site]))

    def generator(self, name: str) -> str:
        """Return the command that adds the device to a circuit as a Generator of 1 kW.

        Every device is modelled as a Generator because, with these wide voltage limits, it delivers
        its setpoint at any realistic voltage. A Load, PVSystem or Storage element applies rules of
        its own.
        """
        return f"new {quote(f'generator.{name}')} {self.generator_settings}"

    @property
    def generator_settings(self) -> str:
        """The properties that `generator` sets."""
        return (
            f"phases={self.phases:d} bus1={quote(self.terminal)} conn={quote(self.connection)} "
            f"kv={self.kv:.8g} model=1 kw=1 pf=1 vminpu=0.3 vmaxpu=3"
        )
