"""The colour that a broad photometer sees."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from gomosjax.physics.spectroscopy.air import standard_refractivity

_BAND_POINTS = 33
_LEAST_PIXELS, _LEAST_RAYS = 10, 12
_LEAST_TRANSMISSION = 0.02
_NOMINAL_ERROR_NM = 1.0  # of the effective wavelength, where the rays tell no better
_LARGEST_OFFSET_NM = 10.0
_LEAST_ERROR_NM = 0.25  # a spectrum is no straight line, least of all beyond its last pixel
_SIGMAS = 3.0
_TILT_PIECES = 60.0
_STEEPEST = 0.9  # relative change of the flux from the centre of a band to its edge


def band_refractivity(
    band_nm: tuple[float, float],
    pixel_nm: Float[np.ndarray, " pixel"],
    electrons: Float[np.ndarray, "ray pixel"],
) -> Float[np.ndarray, " ray"]:
    """The mean refractivity of standard air over a band, by the light that arrives in it.

    That light is taken as a straight line through the spectrum's finite pixels, or else as flat.
    """
    centre_nm, half_nm = np.mean(band_nm), np.ptp(band_nm) / 2
    position = (pixel_nm - centre_nm) / half_nm
    inside = np.abs(position) <= 1
    slope = np.zeros(len(electrons))
    for ray, spectrum in enumerate(electrons[:, inside]):
        if (known := np.isfinite(spectrum)).sum() >= _LEAST_PIXELS:
            rise, level = np.polyfit(position[inside][known], spectrum[known], 1)
            slope[ray] = np.clip(rise / level, -_STEEPEST, _STEEPEST) if level > 0 else 0.0
    across = (2 * np.arange(_BAND_POINTS) + 1) / _BAND_POINTS - 1
    refractivity = standard_refractivity(centre_nm + half_nm * across)
    return (1 + np.outer(slope, across)) @ refractivity / _BAND_POINTS


def band_offset_nm(
    band_nm: tuple[float, float],
    pixel_nm: Float[np.ndarray, " pixel"],
    star: Float[np.ndarray, " pixel"],
    transmission: Float[np.ndarray, "ray pixel"],
    counted: Float[np.ndarray, " ray"],
) -> tuple[float, float]:
    """How far the photometer's effective wavelength lies from the nominal band's, with its error.

    Ozone tilts the spectrum more and more as the star sets. A photometer that sees a wavelength
    longer by d than the mean of the pixels then counts more than they do, by the factor

        1 + d (d ln T / d wavelength),

    and a straight line through all rays gives d. The tilt of a single ray also holds scintillation,
    so it is smoothed over the rays, which must be in order.
    """
    inside = (pixel_nm >= band_nm[0]) & (pixel_nm <= band_nm[1]) & (star > 0)
    nm, star, transmission = pixel_nm[inside], star[inside], transmission[:, inside]
    weight = star * np.isfinite(transmission)
    rays = ((weight > 0).sum(axis=1) > max(_LEAST_PIXELS, 0.8 * nm.size)) & (counted > 0)
    if rays.sum() < _LEAST_RAYS:
        return 0.0, _NOMINAL_ERROR_NM
    weight, transmission = weight[rays], np.nan_to_num(transmission[rays])
    weight /= weight.sum(axis=1, keepdims=True)
    mean, apart_nm = (weight * transmission).sum(axis=1), nm - (weight @ nm)[:, None]
    if (lit := mean > _LEAST_TRANSMISSION).sum() < _LEAST_RAYS:
        return 0.0, _NOMINAL_ERROR_NM
    slope = (weight * apart_nm * transmission).sum(axis=1) / (weight * apart_nm**2).sum(axis=1)
    tilt = gaussian_filter1d((slope / mean)[lit], lit.sum() / _TILT_PIECES, mode="nearest")
    ratio = counted[rays][lit] / mean[lit]

    # The rays that tell most also flicker most, so each one's own residual stands for its error.
    solver = np.linalg.pinv(np.vander(tilt, 2))
    line = solver @ np.log(ratio)
    residual = np.log(ratio) - np.polyval(line, tilt)
    error_nm = np.hypot(np.linalg.norm(solver[0] * residual), _LEAST_ERROR_NM)
    # The star's own colour also moves the nominal band's effective wavelength.
    rise, level = np.polyfit(nm - np.mean(band_nm), star, 1)
    nominal_nm = np.mean(band_nm) + rise / level * np.ptp(band_nm) ** 2 / 12
    offset_nm = np.average(nm, weights=star) + line[0] - nominal_nm
    # The nominal band stands, unless the offset is significant and could be that of a filter.
    if not _SIGMAS * error_nm < abs(offset_nm) < _LARGEST_OFFSET_NM:
        return 0.0, min(error_nm, _NOMINAL_ERROR_NM)
    return offset_nm, error_nm
