"""The lapse-rate tropopause."""

import numpy as np
from jaxtyping import Float

_LAPSE_LIMIT_K_PER_KM = 2.0
_STABLE_DEPTH_KM = 2.0
_SEARCH_KM = (5.0, 20.0)  # above surface inversions, and below the polar-night stratosphere


def tropopause_altitude_km(
    altitude_km: Float[np.ndarray, " level"], temperature_k: Float[np.ndarray, " level"]
) -> float:
    """The lowest level from which the mean lapse rate to each of the next 2 km is 2 K/km or less.

    This is the WMO definition of 1957. It is NaN if no level at 5-20 km qualifies.
    """
    for level in np.flatnonzero((altitude_km >= _SEARCH_KM[0]) & (altitude_km <= _SEARCH_KM[1])):
        rise_km = altitude_km[level + 1 :] - altitude_km[level]
        lapse = (temperature_k[level] - temperature_k[level + 1 :]) / rise_km
        count = max(1, int(np.searchsorted(rise_km, _STABLE_DEPTH_KM, side="right")))
        if lapse.size and (lapse[:count] <= _LAPSE_LIMIT_K_PER_KM).all():
            return float(altitude_km[level])
    return np.nan
