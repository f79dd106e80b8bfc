"""Group the sites whose reactive power has nearly the same effect on the limits and the losses."""

import numpy as np

from scenarios.arrays import FloatArray, IntArray

# Two sites share a zone if, for every limit, their slopes have the same sign and lie in the same
# band of this ratio. Finer bands give more variables, and coarser ones waste reactive power.
_BAND_RATIO = 2.0
# A slope below this share of the mean slope of its limit counts as no effect.
_NO_EFFECT_SHARE = 0.25


def zones_of(slopes: FloatArray, site_kw: FloatArray) -> IntArray:
    """Return the number of each site's zone.

    `slopes` is [limit, site], and `site_kw` is the rating of the devices at each site. A limit's
    mean slope is weighted by those ratings.
    """
    size = np.abs(slopes)
    least = _NO_EFFECT_SHARE * (size @ site_kw / site_kw.sum())[:, None] + np.finfo(float).tiny
    band = np.sign(slopes) * np.ceil(np.log(np.maximum(size / least, 1)) / np.log(_BAND_RATIO))
    # Each site's bands are compared as one string of bytes, which is far faster than as numbers.
    bands = np.ascontiguousarray(np.clip(band, -127, 127).T, dtype=np.int8)
    return np.unique(bands.view(f"V{len(slopes)}").ravel(), return_inverse=True)[1]
