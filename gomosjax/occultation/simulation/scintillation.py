"""Random scintillation. It is drawn from statistics; no light is propagated through turbulence."""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import j0

_LAYER_STEP_KM = 0.001
_LAYER_SMOOTHING_STEPS = 3.0
_OUTER_KM = 1.6  # the sigma of a smoothing that removes waves up to about 7 km
_SATURATED_LOG_RMS = 0.4
_SATURATION_KM = 30.0
_SCALE_HEIGHT_KM = 7.0
_ISOTROPIC_STEP = 0.02  # in Fresnel scales
_ISOTROPIC_POINTS = 2**15


class Layers:
    """Anisotropic scintillation: one log-normal gain for each height, the same for all colours."""

    def __init__(self, random: np.random.Generator, top_km: float) -> None:
        self._height_km = np.arange(0.0, top_km, _LAYER_STEP_KM)
        field = gaussian_filter1d(random.normal(size=self._height_km.size), _LAYER_SMOOTHING_STEPS)
        above_km = np.maximum(self._height_km - _SATURATION_KM, 0)
        strength = _SATURATED_LOG_RMS * np.exp(-above_km / _SCALE_HEIGHT_KM)
        excess = np.expm1(strength * field / field.std() - strength**2 / 2)
        # Refraction only moves light about, so none is gained or lost over the longest waves.
        waves = 2 * np.pi * np.fft.rfftfreq(excess.size, _LAYER_STEP_KM)
        passed = np.expm1(-0.5 * (_OUTER_KM * waves) ** 2) ** 2
        excess = np.fft.irfft(passed * np.fft.rfft(excess), excess.size)
        self._integral_km = _LAYER_STEP_KM * np.cumsum(excess)

    def mean_gain(
        self, start_km: Float[np.ndarray, " *shape"], end_km: Float[np.ndarray, " *shape"]
    ) -> Float[np.ndarray, " *shape"]:
        """Over rays that sweep these ranges of tangent altitude."""
        start, end = (
            np.interp(km, self._height_km, self._integral_km) for km in (start_km, end_km)
        )
        return 1 + (end - start) / (end_km - start_km)


def isotropic_correlation(distance: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape"]:
    """The form that the retrieval's damped wave approximates."""
    return np.exp(-0.4 * np.abs(distance) ** 1.15) * j0(1.5 * distance)


@cache
def _isotropic_filter() -> np.ndarray:
    lag = np.fft.fftfreq(_ISOTROPIC_POINTS, 1 / _ISOTROPIC_POINTS) * _ISOTROPIC_STEP
    return np.sqrt(np.maximum(np.fft.rfft(isotropic_correlation(lag)).real, 0))


def draw_isotropic(
    random: np.random.Generator, position: Float[np.ndarray, "ray pixel"]
) -> Float[np.ndarray, "ray pixel"]:
    """Isotropic scintillation of unit variance, drawn anew for each ray."""
    white = random.normal(size=(len(position), _ISOTROPIC_POINTS))
    fields = np.fft.irfft(np.fft.rfft(white) * _isotropic_filter())
    index = np.round(position / _ISOTROPIC_STEP).astype(int) % _ISOTROPIC_POINTS
    return np.take_along_axis(fields, index, axis=1)
