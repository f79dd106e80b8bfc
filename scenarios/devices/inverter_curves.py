"""An inverter's volt-var and volt-watt curves. The defaults are IEEE 1547-2018's, category B."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from scenarios.arrays import FloatArray
from scenarios.settings import Number, Section

Curve = tuple[tuple[Number, Annotated[Number, Field(ge=-1, le=1)]], ...]


class InverterSettings(Section):
    """The volt-var and volt-watt curves that PV inverters follow in the local case."""

    volt_var: Curve = Field(
        default=((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
        description="The volt-var curve, as points of [per-unit voltage, reactive power as a "
        "share of the inverter's kVA]. A positive share is injected. The curve acts only while "
        "the sun shines. The default is that of IEEE 1547-2018, category B.",
    )
    volt_watt: Curve = Field(
        default=((1.06, 1.0), (1.10, 0.2)),
        description="The volt-watt curve, as points of [per-unit voltage, highest output as a "
        "share of the rated kW]. The default is that of IEEE 1547-2018.",
    )
    kva_per_kw: Number = Field(
        default=1.12,
        ge=1,
        description="The inverter's kVA rating divided by its kW rating. The default leaves room "
        "for reactive power of 44 % of the kVA at full output. With a lower value, reactive power "
        "has priority and can curtail the output.",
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
    """Return the kW and the kvar that inverters inject at the terminal voltages `v_pu`.

    Reactive power has priority, so the kW is reduced if both do not fit in the kVA rating.
    """
    kva = settings.kva_per_kw * rating_kw
    q_kvar = kva * np.interp(v_pu, *np.transpose(settings.volt_var)) * (available_kw > 0)
    allowed_kw = rating_kw * np.interp(v_pu, *np.transpose(settings.volt_watt)).clip(0)
    return np.minimum.reduce([available_kw, allowed_kw, np.sqrt(kva**2 - q_kvar**2)]), q_kvar
