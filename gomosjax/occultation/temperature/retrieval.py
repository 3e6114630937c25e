"""From bending angles to temperature, as one pure function (Retscher et al., Graz).

1. Statistical optimisation weighs the measured bending angles against the background's.
2. Abel inversion gives the refractive index n at the impact parameter a = n r, and so the density:

       ln n(a) = (1 / pi) integral from a upward of alpha(x) / sqrt(x^2 - a^2) dx.

3. The weight of the air above each level gives the pressure, and the gas law the temperature.

Errors and kernels are carried through these steps by autodiff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.interpolation import cubic_weights, interpolate_cubic, node_slopes
from gomosjax._base.precision import require_float64
from gomosjax.occultation.temperature.recipe import Optimisation, TemperatureRecipe
from gomosjax.oe.covariances import exponential_matrix
from gomosjax.oe.levenberg_marquardt import solve_scaled
from gomosjax.oe.posterior import Posterior
from gomosjax.oe.retrieved import Result, Retrieved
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
_REWEIGHTINGS = 5
_PLAUSIBLE_K = (100.0, 400.0)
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
    """Errors that samples share, at one sigma: an offset and a drift of the pointing, or the scale
    of the delays."""
    range_km: Float[ArrayLike, " 2"]
    """The impact heights that the product covers."""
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


class Diagnostics(NamedTuple):
    altitude_km: Float[Array, " level"]
    reported: Bool[Array, " level"]
    """The levels that the samples cover, up to the recipe's top."""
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
    prior_variance: Float[Array, ""]
    cost: Float[Array, ""]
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
    unit = jnp.eye(count + 2)
    background = sum(
        exponential_matrix(sigma, nodes, length_km)
        for sigma, length_km in settings.background_errors
    )
    prior = unit.at[:count, :count].set(background)
    precision = solve_scaled(prior, unit, 0.0)

    def hessian_and_gradient(trust: Array) -> tuple[Array, Array]:
        weighted = jacobian.T * (trust * weight)[None, :]
        return weighted @ jacobian + precision, weighted @ excess_rad

    def misfit_of(state: Array) -> Array:
        return weight * (excess_rad - jacobian @ state) ** 2

    def reweighted(_: Array, trust: Array) -> Array:
        """A sample beyond the limit counts as one whose noise puts it at the limit."""
        hessian, gradient = hessian_and_gradient(trust)
        misfit = misfit_of(solve_scaled(hessian, gradient[:, None], 0.0)[:, 0])
        return 1 / jnp.maximum(misfit / settings.outlier_sigmas**2, 1.0)

    trust = jax.lax.fori_loop(0, _REWEIGHTINGS, reweighted, jnp.ones_like(weight))
    hessian, gradient = hessian_and_gradient(trust)
    covariance = solve_scaled(hessian, unit, 0.0)
    state, posterior = covariance @ gradient, Posterior.of(covariance, precision)
    kernel, misfit = posterior.averaging_kernel, misfit_of(state)
    by_pointing = kernel[:count, count:]  # what the fit of the offset and the drift leaves
    leverage = trust * weight * ((jacobian @ covariance) * jacobian).sum(axis=1)
    return _Optimised(
        state[:count],
        covariance[:count, :count],
        kernel[:count, :count],
        posterior.noise_covariance[:count, :count] + by_pointing @ by_pointing.T,
        prior[0, 0],
        trust @ misfit + state @ precision @ state,
        misfit,
        jnp.where(weight > 0, 1 - leverage, 0.0),
    )


def _from_above(altitude_km: Array, values: Array) -> Array:
    """The integral down from the top level, to fourth order."""
    step, slope = jnp.diff(altitude_km), node_slopes(altitude_km, values)
    layers = step * (values[1:] + values[:-1]) / 2 - step**2 * jnp.diff(slope) / 12
    return jnp.append(jnp.cumsum(layers[::-1])[::-1], 0.0)


def _reported(height_km: np.ndarray, range_km: Array, top_km: float) -> Array:
    """One level at least. The lowest node above the samples still leans on one below them."""
    index = jnp.arange(height_km.size)
    first = jnp.minimum(jnp.sum(height_km < range_km[0]) + 1, height_km.size - 1)
    return (index == first) | ((index > first) & (height_km <= jnp.minimum(range_km[1], top_km)))


@jax.jit
def retrieve_temperature(recipe: TemperatureRecipe, _: None, sounding: Sounding) -> Result:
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
    variance = jax.tree.map(lambda j: ((j @ optimised.covariance) * j).sum(axis=1), jacobian)
    retrieved = {
        "number_density": Retrieved(value.density_cm3, variance.density_cm3),
        "pressure": Retrieved(value.pressure_pa, variance.pressure_pa),
        "temperature": Retrieved(
            value=value.temperature_k,
            covariance=by_kelvin @ optimised.covariance @ by_kelvin.T,
            noise_covariance=((by_kelvin @ optimised.random_covariance) * by_kelvin).sum(axis=1),
            averaging_kernel=kernel,
            apriori=interpolate_cubic(altitude_km, background_km, background.temperature_k),
            resolution_km=kernel_width(kernel, Levels(background_km, jnp.ones(count, bool))),
        ),
        "bending_angle": Retrieved(
            value.bending_rad, variance.bending_rad, apriori=background.bending_rad
        ),
    }
    physical = (value.temperature_k > _PLAUSIBLE_K[0]) & (value.temperature_k < _PLAUSIBLE_K[1])
    physical &= (value.density_cm3 > 0) & jnp.isfinite(variance.temperature_k)
    diagnostics = Diagnostics(
        altitude_km=altitude_km,
        reported=_reported(node_km[:count], jnp.asarray(sounding.range_km), recipe.grid.top_km),
        background_share=jnp.diag(optimised.covariance)[:count] / optimised.prior_variance,
        chi_square=nearby @ optimised.misfit / jnp.maximum(nearby @ optimised.freedom, 1.0),
    )
    iterations = jnp.asarray(_REWEIGHTINGS + 1)
    return Result(retrieved, physical, optimised.cost, iterations, diagnostics)
