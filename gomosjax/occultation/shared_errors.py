"""Errors of the model that neighbouring rays share.

Each changes a ray's optical depth by an amplitude times a spectral pattern:

    air          the error of the air column        times the Rayleigh cross section
    temperature  the error where the ozone lies     times d(optical depth) / d(temperature)
    cold ozone   the coldness of the ozone          times what the embedded table lacks of it
    O2-O2        its column                         times rough shapes of the bands without a table
    wavelength   one shift for all rays and pixels  times d(optical depth) / d(wavelength)

One ray can hardly tell these from its columns, but the errors are smooth in altitude, so many rays
together can. The amplitudes of all rays are therefore linear in a few free coordinates, each with a
prior of zero mean and unit variance. Both kinds of retrieval fit those coordinates, and what stays
unknown of them is part of the uncertainty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import along_curve
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.vertical_inversion import fine_shape
from gomosjax.physics.spectroscopy.rough_shapes import COLD_K, O2_SHARE, WARM_K

PATTERNS = 5
"""Those above, in their order."""
_NODES_KM = np.arange(4.0, 101.0, 4.0)
_SCALE_HEIGHT_KM = 7.0
# Over a few km the pressure hardly changes, so air that is too dense is mostly too cold.
_DENSITY_TEMPERATURE_CORRELATION = -0.7


def smooth_errors(
    altitude_km: Float[Array, " level"], correlation_km: ArrayLike
) -> tuple[Float[Array, "level node"], Float[Array, "level node"]]:
    """Bumps whose random sum has unit variance and a Gaussian correlation, and their curvature.

    The second result is (n e)'' / n'' for each bump e, in air whose density n falls exponentially.
    """
    apart = jnp.clip(altitude_km, _NODES_KM[0], _NODES_KM[-1])[:, None] - _NODES_KM[None, :]
    bumps = jnp.exp(-((apart / correlation_km) ** 2))
    bumps /= jnp.sqrt((bumps**2).sum(axis=1, keepdims=True))
    log_slope = -2 * _SCALE_HEIGHT_KM * apart / correlation_km**2
    return bumps, bumps * ((1 - log_slope) ** 2 - 2 * (_SCALE_HEIGHT_KM / correlation_km) ** 2)


class SharedErrors(NamedTuple):
    """What each free coordinate does to each ray. The last coordinate is the wavelength shift."""

    amplitudes: Float[Array, "ray pattern free"]
    """In molec/cm2, K, 1, 1e46 molec2/cm5 and nm."""
    grey_depth: Float[Array, "ray free"]
    """Wrong air also gives a wrong dilution, which no spectrum can tell from aerosol."""

    @classmethod
    def of(
        cls, recipe: OccultationRecipe, tables: Tables, occultation: Occultation, paths: Paths
    ) -> "SharedErrors":
        settings, path_cm = recipe.background, paths.mean_cm[1]
        sigma = along_curve(settings.air_sigma, paths.fine_km)
        sigma = jnp.maximum(sigma, occultation.least_air_sigma)[:, None]
        bumps, curvature = smooth_errors(paths.fine_km, settings.correlation_km)

        air_path_cm2 = path_cm * paths.air_density_cm3[None, :]
        air_cm2 = air_path_cm2 @ (sigma * bumps)
        # The dilution is D = 1 / (1 + c N''), where N is the air column at a tangent altitude.
        spread = air_path_cm2 @ (sigma * curvature) / air_path_cm2.sum(axis=1, keepdims=True)
        grey = (1 - paths.rays.dilution[1])[:, None] * spread

        ozone = path_cm * fine_shape(recipe.ozone, paths)[None, :]
        ozone /= ozone.sum(axis=1, keepdims=True)
        warming_k = ozone @ (paths.temperature_k[:, None] * sigma * bumps)
        tied = _DENSITY_TEMPERATURE_CORRELATION

        coldness = (WARM_K - ozone @ paths.temperature_k) / (WARM_K - COLD_K)
        pairs = 1e-46 * O2_SHARE**2 * air_path_cm2 @ paths.air_density_cm3
        lacking = recipe.spectral.lacking_sigma
        singles = jnp.stack(
            [
                lacking * tables.is_embedded["O3"] * coldness,
                lacking * pairs,
                jnp.full(pairs.size, recipe.spectral.shift_sigma_nm),
            ],
            axis=1,
        )

        none, zeros = jnp.zeros_like(air_cm2), jnp.zeros_like(singles)
        amplitudes = [
            jnp.hstack([air_cm2, none, zeros]),
            jnp.hstack([tied * warming_k, np.sqrt(1 - tied**2) * warming_k, zeros]),
            *(jnp.hstack([none, none, singles * one[None, :]]) for one in np.eye(3)),
        ]
        return cls(jnp.stack(amplitudes, axis=1), jnp.hstack([grey, none, zeros]))


def reference_inflation(
    information: Float[Array, " ray"], reference_share: Float[Array, " ray"]
) -> Float[Array, ""]:
    """What multiplies the variance of a number that is fitted to all rays together.

    All spectra were divided by one reference, whose noise does not average out. It makes up
    `reference_share` of each ray's variance. This is an upper bound: it takes every ray to draw its
    `information` from the same pixels.
    """
    shared = jnp.maximum(reference_share * information, 1e-30)
    return 1 + (jnp.sqrt(shared).sum() ** 2 - shared.sum()) / (information.sum() + 1e-20)


def reference_covariance(
    variance: Float[Array, " ray"], reference_share: Float[Array, " ray"]
) -> Float[Array, "ray ray"]:
    """What that noise adds between different rays' columns, under the same bound."""
    sigma = jnp.sqrt(jnp.maximum(reference_share * variance, 1e-60))
    return jnp.outer(sigma, sigma) - jnp.diag(sigma**2)


def shift_and_uncertainty(
    recipe: OccultationRecipe, shift_nm: Array, variance: Array, inflation: Array
) -> Float[Array, " 2"]:
    """`inflation` acts on the noise in `variance`, and not on what the prior leaves."""
    noise_share = 1 - variance / (recipe.spectral.shift_sigma_nm**2 + 1e-30)
    return jnp.stack([shift_nm, jnp.sqrt(variance * (1 + (inflation - 1) * noise_share) + 1e-30)])
