"""Thermal emission of plane layers that do not scatter, over a Lambertian surface."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import roots_sh_jacobi

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64

SECOND_RADIATION_CONSTANT_CM_K = 1.438776877
_FIRST_RADIATION_CONSTANT = 1.191042972e-10  # W/(m2 sr m-1) for a wavenumber in cm-1
_SERIES_BELOW = 1e-3
# Gauss's rule for the downward flux, whose weight is the cosine.
_DOWN_COSINES, _DOWN_WEIGHTS = roots_sh_jacobi(2, 2, 2)


def planck(wavenumber_per_cm: ArrayLike, temperature_k: ArrayLike) -> Array:
    """A black body's radiance in W/(m2 sr m-1)."""
    per_cm, kelvin = jnp.broadcast_arrays(as_float64(wavenumber_per_cm), as_float64(temperature_k))
    exponent = SECOND_RADIATION_CONSTANT_CM_K * per_cm / kelvin
    return _FIRST_RADIATION_CONSTANT * per_cm**3 / jnp.expm1(exponent)


def brightness_temperature(wavenumber_per_cm: Any, radiance: Any) -> np.ndarray:
    """In K, of a radiance in W/(m2 sr m-1); NaN unless that is positive. It takes xarray's too."""
    per_cm, radiance = unmasked(wavenumber_per_cm), unmasked(radiance)
    ratio = _FIRST_RADIATION_CONSTANT * per_cm**3 / np.where(radiance > 0, radiance, np.nan)
    return SECOND_RADIATION_CONSTANT_CM_K * per_cm / np.log1p(ratio)


def _through(incoming: Array, slant: Array, entry: Array, exit: Array) -> Array:
    """What leaves a layer whose source is linear in optical depth."""
    survives, thin = jnp.exp(-slant), jnp.abs(slant) < _SERIES_BELOW
    series = 1 - slant / 2 * (1 - slant / 3 * (1 - slant / 4 * (1 - slant / 5)))
    mean = jnp.where(thin, series, (1 - survives) / jnp.where(thin, 1.0, slant))
    return exit + (incoming - entry) * survives + (entry - exit) * mean


def emission(
    depth: Float[Array, "layer point"],
    source: Float[Array, "boundary point"],
    surface: Float[Array, " point"],
    emissivity: Float[Array, " point"],
    cosine: Float[Array, ""],
) -> Float[Array, " point"]:
    """As `radiance`, from the Planck radiances of the boundaries and the surface."""

    def descend(down: Array, layer: tuple[Array, ...]) -> tuple[Array, None]:
        own, bottom, top = (values[None, :] for values in layer)
        return _through(down, own / _DOWN_COSINES[:, None], top, bottom), None

    def ascend(up: Array, layer: tuple[Array, ...]) -> tuple[Array, None]:
        return _through(up, layer[0] / cosine, *layer[1:]), None

    layers, dark = (depth, source[:-1], source[1:]), jnp.zeros((_DOWN_COSINES.size, surface.size))
    down = 2 * _DOWN_WEIGHTS @ jax.lax.scan(descend, dark, layers, reverse=True)[0]
    return jax.lax.scan(ascend, emissivity * surface + (1 - emissivity) * down, layers)[0]


def radiance(
    wavenumber_per_cm: Float[ArrayLike, " point"],
    depth: Float[ArrayLike, "layer point"],
    boundary_k: Float[ArrayLike, " boundary"],
    surface_k: Float[ArrayLike, ""],
    emissivity: Float[ArrayLike, " *point"] = 1.0,
    viewing_zenith_deg: Float[ArrayLike, ""] = 0.0,
) -> Float[Array, " point"]:
    """The upward radiance at the top, in W/(m2 sr m-1). It can be differentiated in every argument.

    Args:
        wavenumber_per_cm: Each is a problem of its own.
        depth: The vertical optical depth of each layer, from the ground up.
        boundary_k: The temperatures below, between and above the layers.
        surface_k: The skin temperature.
        emissivity: What is not emitted, the surface reflects of the light from above.
        viewing_zenith_deg: From 0 up to 90; the result is NaN for any other.
    """
    per_cm, depth, kelvin = map(as_float64, (wavenumber_per_cm, depth, boundary_k))
    if per_cm.ndim != 1 or kelvin.ndim != 1 or depth.shape != (kelvin.size - 1, per_cm.size):
        raise InputError(
            f"depth has shape {depth.shape}, not (layer, wavenumber) with one layer fewer than "
            "there are boundaries"
        )
    zenith_deg = as_float64(viewing_zenith_deg)
    cosine = jnp.where(
        (zenith_deg >= 0) & (zenith_deg < 90), jnp.cos(jnp.radians(zenith_deg)), jnp.nan
    )
    source, emissivity = planck(per_cm[None, :], kelvin[:, None]), as_float64(emissivity)
    return emission(depth, source, planck(per_cm, surface_k), emissivity + 0 * per_cm, cosine)
