"""Represent a study's devices in OpenDSS by one Generator at each site that has any.

The devices at a site share one connection and inject constant power, so their sum gives the same
power flow with fewer elements. The Generators are moved from site to site when the devices change,
which is much faster than compiling the circuit again.
"""

import numpy as np

from dss_models.engine.instance import Engine
from dss_models.network.existing import SeriesMode
from dss_models.network.model import ComplexArray, IntArray, Network
from dss_models.network.wiring import Wiring

# A site counts as delivering its setpoint if it misses by less than this many times the power
# flow's tolerance. Otherwise the power flow's rounding would build up in the devices' states.
_DELIVERY_TOLERANCES = 100


class SiteGenerators:
    """The Generators of one compiled circuit, which must be the last elements that it is given.

    They are always in the order of their sites, so the rounding of a power flow does not depend on
    which devices were connected before.
    """

    def __init__(self, engine: Engine, network: Network, mode: SeriesMode) -> None:
        self._engine, self._network, self._mode = engine, network, mode
        self._first_element, self._created = engine.circuit.NumCktElements, 0
        # OpenDSS reads this array's memory in every power flow, until the next compile.
        self._kva = np.zeros(len(network.sites.name), dtype=complex)
        self.sites = self._generator_of_device = np.zeros(0, dtype=np.int64)
        self.device_kva = np.zeros(0, dtype=complex)

    @property
    def kva(self) -> ComplexArray:
        """The injection that is asked of each of `sites`."""
        return self._kva[: len(self.sites)]

    def place(self, device_sites: IntArray) -> bool:
        """Connect idle devices at these sites, and return whether that changed the circuit."""
        before, engine = self.sites.tolist(), self._engine
        self.sites, self._generator_of_device = np.unique(device_sites, return_inverse=True)
        self._kva[:], self.device_kva = 0, np.zeros(len(device_sites), dtype=complex)
        sites = self.sites.tolist()
        engine.check_new_names(False)
        for number, site in enumerate(sites):
            if number >= len(before) or before[number] != site:
                self._put(number, Wiring.at(self._network, site))
        engine.check_new_names(True)
        engine.run(f"disable generator.cosim_site{n}" for n in range(len(sites), len(before)))
        return sites != before

    def _put(self, number: int, wiring: Wiring) -> None:
        engine, name = self._engine, f"cosim_site{number}"
        if number < self._created:
            engine.run([f"edit generator.{name} {wiring.generator_settings} kvar=1 enabled=yes"])
            return
        engine.run([wiring.generator(name)])
        engine.add_linked_shape(name, self._kva[number : number + 1])
        engine.follow_newest_shape(self._first_element + number, "generator", self._mode, 1 + 1j)
        self._created += 1

    def push(self, device_kva: ComplexArray) -> None:
        """Set each device's injection."""
        self.device_kva, self.kva[:] = device_kva, 0
        np.add.at(self._kva, self._generator_of_device, device_kva)

    def delivered_kva(self, element_kva: ComplexArray, tolerance: float) -> ComplexArray:
        """Return what each device delivered, given what each of the circuit's elements injected.

        That is its setpoint unless its site misses by more than rounding. At an extreme voltage a
        Generator turns into an impedance, which scales all the site's devices alike.
        """
        asked = self.kva
        measured = element_kva[self._first_element :][: len(asked)]
        allowed_error = max(_DELIVERY_TOLERANCES * tolerance, 1e-5) * (1 + np.abs(asked))
        missed = (np.abs(measured - asked) > allowed_error) & (asked != 0)
        if not missed.any():
            return self.device_kva
        share = np.divide(measured, asked, out=np.ones_like(asked), where=missed)
        return self.device_kva * share[self._generator_of_device]
