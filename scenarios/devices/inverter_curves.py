"""An inverter's volt-var and volt-watt curves. The defaults are IEEE 1547-2018's, category B."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from scenarios.arrays import FloatArray
from scenarios.settings import Number, Section

Curve = tuple[tuple[Number, Annotated[Number, Field(ge=-1, le=1)]], ...]


class InverterSettings(Section):
    """The PV inverters of the local case. A curve is points of per-unit voltage and share."""

    volt_var: Curve = Field(
        default=((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
        description="Of the kVA, injected while the sun shines.",
    )
    volt_watt: Curve = Field(
        default=((1.06, 1.0), (1.10, 0.2)), description="Of the rated kW, at most."
    )
    kva_per_kw: Number = Field(
        default=1.12,
        ge=1,
        description="1.12 leaves room for 44 % of reactive power at full output. With less, "
        "reactive power comes first, and curtails.",
    )

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _falling(cls, curve: Curve) -> Curve:
        if not curve or any(a[0] >= b[0] or a[1] < b[1] for a, b in pairwise(curve)):
            raise ValueError("from point to point the voltage must rise, and the share must not")
        return curve


def response(
    settings: InverterSettings, v_pu: FloatArray, available_kw: FloatArray, rating_kw: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The kW and the kvar that inverters inject at these voltages."""
    kva = settings.kva_per_kw * rating_kw
    q_kvar = kva * np.interp(v_pu, *np.transpose(settings.volt_var)) * (available_kw > 0)
    allowed_kw = rating_kw * np.interp(v_pu, *np.transpose(settings.volt_watt)).clip(0)
    return np.minimum.reduce([available_kw, allowed_kw, np.sqrt(kva**2 - q_kvar**2)]), q_kvar
