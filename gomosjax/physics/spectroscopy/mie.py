"""Mie scattering by a lognormal population of clear spheres."""

import numpy as np
from jaxtyping import Float
from scipy.special import spherical_jn, spherical_yn

DEGREES = 32
_RADII, _ANGLES, _WIDTHS = 192, 96, 4.5


def _one_wavelength(size: np.ndarray, share: np.ndarray, index: float) -> np.ndarray:
    """The efficiency times the size squared, as Legendre coefficients."""
    order = np.arange(1, int(size.max() + 4 * size.max() ** (1 / 3) + 3))[:, None]

    def riccati(function: np.ufunc, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x * function(order, x), function(order, x) + x * function(order, x, True)

    with np.errstate(all="ignore"):  # the high orders of small spheres overflow, and are nothing
        (psi, dpsi), (inner, dinner) = (
            riccati(spherical_jn, size),
            riccati(spherical_jn, index * size),
        )
        xi, dxi = (
            a + 1j * b for a, b in zip((psi, dpsi), riccati(spherical_yn, size), strict=True)
        )
        a, b = (
            np.nan_to_num(
                (m * inner * dpsi - n * psi * dinner) / (m * inner * dxi - n * xi * dinner)
            )
            for m, n in ((index, 1), (1, index))
        )
    cosine, weights = np.polynomial.legendre.leggauss(_ANGLES)
    pi = [0 * cosine, 1 + 0 * cosine]
    for n in order[1:, 0]:
        pi.append(((2 * n - 1) * cosine * pi[-1] - n * pi[-2]) / (n - 1))
    first = np.array(pi[1:])
    second = order * cosine * first - (order + 1) * np.array(pi[:-1])
    a, b = (each * (2 * order + 1) / (order * (order + 1)) for each in (a, b))
    intensity = share @ (
        abs(a.T @ first + b.T @ second) ** 2 + abs(a.T @ second + b.T @ first) ** 2
    )
    legendre = np.polynomial.legendre.legvander(cosine, DEGREES - 1)
    return (2 * np.arange(DEGREES) + 1) * (weights * intensity @ legendre)


def lognormal_spheres(
    wavelength_nm: Float[np.ndarray, " wavelength"],
    median_radius_nm: float,
    width: float,
    index: float,
) -> tuple[Float[np.ndarray, " wavelength"], Float[np.ndarray, "degree wavelength"]]:
    """The cross section in nm2, and the Legendre coefficients of the phase function."""
    normal = np.linspace(-_WIDTHS, _WIDTHS, _RADII) + 2 * np.log(width)  # about the area's median
    share = np.exp(-(normal**2) / 2) * (normal[1] - normal[0]) / np.sqrt(2 * np.pi)
    circumference_nm = 2 * np.pi * median_radius_nm * width**normal
    moments = np.transpose(
        [_one_wavelength(circumference_nm / nm, share, index) for nm in wavelength_nm]
    )
    return moments[0] * wavelength_nm**2 / (4 * np.pi), moments / moments[0]
