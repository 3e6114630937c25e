"""From bending angles to temperature, as one pure function (Retscher et al., Graz).

The steps are statistical optimisation, Abel inversion, hydrostatic integration and the gas law.
Errors and kernels are carried through them by autodiff.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import cubic_weights, interpolate_cubic, node_slopes
from gomosjax._base.precision import require_float64
from gomosjax.occultation.temperature.recipe import Optimisation, TemperatureRecipe
from gomosjax.oe.levenberg_marquardt import solve_scaled
from gomosjax.oe.target_resolution import Levels, kernel_width
from gomosjax.physics.atmosphere.background import (
    AIR_MOLECULE_KG,
    ALTITUDE_KM,
    BOLTZMANN_PA_CM3_PER_K,
)
from gomosjax.physics.atmosphere.geodesy import gravity_share
from gomosjax.physics.rays.abel import Abel
from gomosjax.physics.rays.refraction import bend
from gomosjax.physics.spectroscopy.air import STANDARD_AIR_DENSITY_CM3

_PA_PER_KM = 1e9 * AIR_MOLECULE_KG  # for one molecule a cm3 and 1 m/s2
_SPREAD_NODES, _SPREAD_WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_REWEIGHTINGS = 6
_CHI_SQUARE_STEPS = 4.0  # the sigma of its averaging


class Sounding(NamedTuple):
    """Bending angles in any order. Padding has no weight."""

    height_km: Float[ArrayLike, " sample"]
    """The impact parameter less the Earth's radius."""
    spread_km: Float[ArrayLike, " sample"]
    """The standard deviation of the heights that a sample averages over."""
    bending_rad: Float[ArrayLike, " sample"]
    weight: Float[ArrayLike, " sample"]
    """One over the variance."""
    common_rad: Float[ArrayLike, "sample 2"]
    """Errors that samples share, at one sigma: an offset and a drift of the pointing."""
    earth_radius_km: Float[ArrayLike, ""]
    surface_gravity_m_s2: Float[ArrayLike, ""]
    refractivity: Float[ArrayLike, ""]
    """Of standard air, at the wavelength that was bent."""
    air_density_cm3: Float[ArrayLike, " background"]
    temperature_k: Float[ArrayLike, " background"]


class Air(NamedTuple):
    """Profiles on the nodes up to the start of the hydrostatic integral, or their errors."""

    density_cm3: Array
    pressure_pa: Array
    temperature_k: Array
    bending_rad: Array


class Temperatures(NamedTuple):
    altitude_km: Float[Array, " level"]
    value: Air
    background: Air
    variance: Air
    covariance: Float[Array, "level level"]
    """This and the next three are of the temperature."""
    random_variance: Float[Array, " level"]
    averaging_kernel: Float[Array, "level level"]
    resolution_km: Float[Array, " level"]
    background_share: Float[Array, " level"]
    """The variance of the bending angle over that of the background."""
    chi_square: Float[Array, " level"]
    """Of the samples nearby, per degree of freedom."""


class _Optimised(NamedTuple):
    departure: Float[Array, " node"]
    """From the background, over the background."""
    covariance: Float[Array, "node node"]
    kernel: Float[Array, "node node"]
    random_covariance: Float[Array, "node node"]
    prior_variance: float
    misfit: Float[Array, " sample"]
    freedom: Float[Array, " sample"]


def _optimise(
    settings: Optimisation, node_km: np.ndarray, background_rad: Array, sounding: Sounding
) -> _Optimised:
    """alpha_b + (B^-1 + O^-1)^-1 O^-1 (alpha_o - alpha_b), for samples between the nodes."""
    nodes, count = jnp.asarray(node_km), node_km.size

    def seen_at(offset: Array) -> Array:
        height_km = offset * sounding.spread_km + sounding.height_km
        bending_rad = jnp.exp(interpolate_cubic(height_km, nodes, jnp.log(background_rad)))
        return bending_rad[:, None] * cubic_weights(height_km, nodes)

    seen = jnp.tensordot(
        _SPREAD_WEIGHTS / _SPREAD_WEIGHTS.sum(), jax.vmap(seen_at)(jnp.asarray(_SPREAD_NODES)), 1
    )
    jacobian, weight = jnp.hstack([seen, sounding.common_rad]), jnp.asarray(sounding.weight)
    excess_rad = sounding.bending_rad - seen.sum(axis=1)
    distance_km, unit = np.abs(node_km[:, None] - node_km), np.eye(count + 2)
    prior = unit.copy()
    prior[:count, :count] = sum(
        sigma**2 * np.exp(-distance_km / length_km)
        for sigma, length_km in settings.background_errors
    )
    precision = np.linalg.inv(prior)

    def solve(trust: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        weighted = jacobian.T * (trust * weight)[None, :]
        information = weighted @ jacobian
        covariance = solve_scaled(information + precision, jnp.asarray(unit), 0.0)
        state = covariance @ (weighted @ excess_rad)
        misfit = weight * (excess_rad - jacobian @ state) ** 2
        # A sample beyond the limit counts as one whose noise puts it at the limit.
        next_trust = 1 / jnp.maximum(misfit / settings.outlier_sigmas**2, 1.0)
        return next_trust, (state, covariance, information, misfit, trust)

    _, passes = jax.lax.scan(solve, jnp.ones_like(weight), None, _REWEIGHTINGS)
    state, covariance, information, misfit, trust = (each[-1] for each in passes)
    kernel = covariance @ information
    by_pointing = kernel[:count, count:]  # what the fit of the offset and the drift leaves
    leverage = trust * weight * ((jacobian @ covariance) * jacobian).sum(axis=1)
    return _Optimised(
        state[:count],
        covariance[:count, :count],
        kernel[:count, :count],
        (kernel @ covariance)[:count, :count] + by_pointing @ by_pointing.T,
        float(prior[0, 0]),
        misfit,
        jnp.where(weight > 0, 1 - leverage, 0.0),
    )


def _from_above(altitude_km: Array, values: Array) -> Array:
    """The integral down from the top level, to fourth order."""
    step, slope = jnp.diff(altitude_km), node_slopes(altitude_km, values)
    layers = step * (values[1:] + values[:-1]) / 2 - step**2 * jnp.diff(slope) / 12
    return jnp.append(jnp.cumsum(layers[::-1])[::-1], 0.0)


@partial(jax.jit, static_argnames="recipe")
def retrieve_temperature(recipe: TemperatureRecipe, _: None, sounding: Sounding) -> Temperatures:
    """Retrieve one profile. Map it over the last argument for a batch."""
    require_float64()
    node_km, earth_km = recipe.grid.height_km, jnp.asarray(sounding.earth_radius_km)
    count = int(np.searchsorted(node_km, recipe.grid.hydrostatic_start_km))
    level_km, air_cm3 = jnp.asarray(ALTITUDE_KM), jnp.asarray(sounding.air_density_cm3)
    refractivity = jnp.asarray(sounding.refractivity)
    per_cm3 = refractivity / STANDARD_AIR_DENSITY_CM3
    impact_km, bending_rad = bend(level_km, level_km, air_cm3, refractivity, earth_km)
    background_rad = jnp.exp(
        interpolate_cubic(jnp.asarray(node_km), impact_km - earth_km, jnp.log(bending_rad))
    )
    abel, x_km = Abel.on(node_km, earth_km), earth_km + node_km[:count]
    top_k = jnp.interp(node_km[count - 1], level_km, sounding.temperature_k)

    def weight_pa_per_km(altitude_km: Array) -> Array:
        return _PA_PER_KM * gravity_share(altitude_km) * sounding.surface_gravity_m_s2

    def air_of(departure: Array) -> tuple[Air, Array]:
        bending_rad = background_rad * (1 + departure)
        log_index = abel.to_log_index[:count] @ bending_rad
        altitude_km, density_cm3 = (
            x_km * jnp.exp(-log_index) - earth_km,
            jnp.expm1(log_index) / per_cm3,
        )
        pressure_pa = density_cm3[-1] * BOLTZMANN_PA_CM3_PER_K * top_k
        pressure_pa += _from_above(altitude_km, density_cm3 * weight_pa_per_km(altitude_km))
        temperature_k = pressure_pa / (BOLTZMANN_PA_CM3_PER_K * density_cm3)
        return Air(density_cm3, pressure_pa, temperature_k, bending_rad[:count]), altitude_km

    optimised = _optimise(recipe.optimisation, node_km, background_rad, sounding)
    value, altitude_km = air_of(optimised.departure)
    background, background_km = air_of(jnp.zeros(node_km.size))
    moves, rises = jax.jacfwd(air_of)(optimised.departure)
    # A level moves with the density. An error is the distance from the truth where it then lies.
    jacobian = jax.tree.map(
        lambda move, smooth: move - node_slopes(background_km, smooth)[:, None] * rises,
        moves,
        background,
    )._replace(bending_rad=moves.bending_rad)

    def departure_of(warming_k: Array) -> Array:
        """What a warmer profile, with the same pressure at its foot, does to the bending."""
        temperature_k = background.temperature_k + warming_k
        per_km = weight_pa_per_km(background_km) / (BOLTZMANN_PA_CM3_PER_K * temperature_k)
        depth = _from_above(background_km, per_km)
        log_density = depth - depth[0] - jnp.log(temperature_k)
        # Only its derivative is used; above the levels, the change of density stays the same.
        index = per_cm3 * jnp.exp(jnp.interp(node_km, impact_km - earth_km, jnp.log(air_cm3)))
        stretch = jnp.pad(node_slopes(x_km, background_km), (0, node_km.size - count), "edge")
        change = jnp.pad(log_density, (0, node_km.size - count), "edge")
        return abel.to_bending @ (index * stretch * change) / background_rad

    by_kelvin = jacobian.temperature_k
    kernel = by_kelvin @ optimised.kernel @ jax.jacfwd(departure_of)(jnp.zeros(count))
    steps = (node_km[:count, None] - jnp.asarray(sounding.height_km)[None, :]) / np.diff(node_km)[
        :count, None
    ]
    nearby = jnp.exp(-0.5 * (steps / _CHI_SQUARE_STEPS) ** 2)
    return Temperatures(
        altitude_km=altitude_km,
        value=value,
        background=background._replace(
            temperature_k=interpolate_cubic(altitude_km, background_km, background.temperature_k)
        ),
        variance=jax.tree.map(lambda j: ((j @ optimised.covariance) * j).sum(axis=1), jacobian),
        covariance=by_kelvin @ optimised.covariance @ by_kelvin.T,
        random_variance=((by_kelvin @ optimised.random_covariance) * by_kelvin).sum(axis=1),
        averaging_kernel=kernel,
        resolution_km=kernel_width(kernel, Levels(background_km, jnp.ones(count, bool))),
        background_share=jnp.diag(optimised.covariance)[:count] / optimised.prior_variance,
        chi_square=nearby @ optimised.misfit / jnp.maximum(nearby @ optimised.freedom, 1.0),
    )
