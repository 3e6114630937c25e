"""What follows the global fit of a ray: DOAS for NO2 and NO3, and the ozone triplet.

Both are linear in the residual of the fit, which is independent of the fitted columns. That
lets their errors be propagated exactly, under any measurement covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import last_axis_sum, weighted_sum
from gomosjax.occultation.recipe import Doas, OccultationRecipe, Triplet
from gomosjax.occultation.spectral_inversion import Spectrum, in_blocks
from gomosjax.oe.implicit_covariances import Covariance, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import Solution, solve_scaled
from gomosjax.oe.linalg import row_products
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM


class Columns(NamedTuple):
    value: Float[Array, " *ray unknown"]
    covariance: Float[Array, " *ray unknown unknown"]
    triplet_share: Float[Array, " *ray"]
    aerosol_leak: Float[Array, " *ray"]
    """The ozone column that the triplet makes of an aerosol depth of (500 nm) / wavelength."""
    model: Float[Array, " *ray pixel"]
    """The transmission of the global fit."""
    sensitivity: Float[Array, " *ray unknown pattern"]
    """What these columns make of each pattern of optical depth that the model lacks."""

    @property
    def variance(self) -> Float[Array, " *ray unknown"]:
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)


def differential_estimator(
    settings: Doas,
    cross_sections: Float[Array, "gas pixel"],
    depth_weight: Float[Array, " pixel"],
    pixel_nm: Float[Array, " pixel"],
) -> Float[Array, "gas pixel"]:
    """Weights that give columns from optical depths and are blind to a line in each window."""
    weight = jnp.where(pixel_nm >= settings.shortest_nm, depth_weight, 0.0)
    window_weight = in_blocks(weight, settings.window_pixels)[None]

    def remove(values: Array, shape: Array) -> Array:
        norm = last_axis_sum(window_weight * shape**2)[..., None]
        overlap = last_axis_sum(window_weight * shape * values)[..., None]
        return values - shape * overlap / jnp.where(norm > 0, norm, 1.0)

    flat = jnp.ones_like(window_weight)
    slope = remove(in_blocks(pixel_nm, settings.window_pixels)[None], flat)
    detail = remove(remove(in_blocks(cross_sections, settings.window_pixels), flat), slope)
    detail = detail.reshape(len(cross_sections), -1)[:, : pixel_nm.size]
    inverse = solve_scaled(DiagonalCovariance(weight).weigh(detail), jnp.eye(len(detail)), 0.0)
    return weighted_sum(inverse.T[:, :, None], (detail * weight[None, :])[:, None, :])


def triplet_estimator(
    settings: Triplet,
    ozone_cm2: Float[Array, " pixel"],
    depth: Float[Array, " pixel"],
    depth_weight: Float[Array, " pixel"],
    pixel_nm: Float[Array, " pixel"],
) -> tuple[Float[Array, " pixel"], Float[Array, ""]]:
    """Weights that give the ozone column from optical depths, and one over equation 15.

    These are equations 12-15 of the ALGOM2s ATBD. Both are zero if a band has no usable pixel.
    """

    def band(limits_nm: tuple[float, float]) -> Array:
        inside = (pixel_nm >= limits_nm[0]) & (pixel_nm <= limits_nm[1])
        return jnp.where(
            inside & (depth_weight > settings.least_signal_to_noise**2), depth_weight, 0
        )

    blue, red = band(settings.blue_reference_nm), band(settings.red_reference_nm)
    absorbing = band(settings.absorbing_nm)
    count = (absorbing > 0).sum()
    possible = (blue.sum() > 0) & (red.sum() > 0) & (count > 1)
    blue_variance, red_variance = (1 / jnp.where(possible, w.sum(), 1.0) for w in (blue, red))
    reference = (blue * blue_variance + red * red_variance) / 2

    contrast = jnp.where(absorbing > 0, ozone_cm2 - reference @ ozone_cm2, 1.0)
    column = (depth - reference @ depth) / contrast
    weight = absorbing * contrast**2 / (1 + absorbing * (blue_variance + red_variance) / 4)
    total = jnp.where(possible, weight.sum(), 1.0)
    scatter = weight @ (column - weight @ column / total) ** 2 / jnp.maximum(count - 1, 1)
    direct = weight / total / contrast
    estimator = jnp.where(possible, direct - direct.sum() * reference, 0.0)
    return estimator, jnp.where(possible, total / jnp.maximum(scatter, 1.0), 0.0)


def triplet_share(
    settings: Triplet,
    column: Float[Array, ""],
    variance: Float[Array, ""],
    triplet_weight: Float[Array, ""],
    above_tropopause_km: Float[Array, ""],
    aerosol_variances: Float[Array, " 2"],
) -> Float[Array, ""]:
    """The triplet's weight in the blend with the fitted column.

    The ATBD (3.2) weighs both by their variances, with an assumed systematic error of the fit. The
    triplet only uses some of the fit's own pixels, though, so its noise can take nothing from the
    fit's. It helps only against the fit's systematic error, which is no larger than the aerosol can
    make it, and it has an aerosol error of its own. `aerosol_variances` holds those two.
    """
    ramp = jnp.clip(1 - above_tropopause_km / settings.blend_depth_km, 0.0, 1.0)
    assumed = (settings.systematic_error * ramp * column) ** 2
    if settings.aerosol_error:
        of_fit, of_triplet = aerosol_variances
        systematic = assumed * of_fit / (assumed + of_fit + 1.0)
        odds = triplet_weight * systematic / (1 + triplet_weight * of_triplet)
    else:
        odds = triplet_weight * (variance + assumed)
    return jnp.where(ramp > 0, odds / (1 + odds), 0.0)


def refine(
    recipe: OccultationRecipe,
    spectrum: Spectrum,
    covariance: Covariance,
    solution: Solution,
    pixel_nm: Float[Array, " pixel"],
    above_tropopause_km: Float[Array, ""],
    patterns: Float[Array, "pattern pixel"],
    fitted_patterns: Float[Array, "unknown pattern"],
) -> Columns:
    """The final columns of one ray: from_fit @ state + from_estimates @ estimators @ residual.

    The last `patterns` are the terms of the aerosol's shape.
    """
    state, gases = solution.state, recipe.spectral.gases
    model, slope = spectrum.model_and_slope(state)
    depth_weight = spectrum.weight * model**2
    lit = depth_weight > 1e-100
    depth_per_transmission = jnp.where(lit, -1 / jnp.where(lit, model, 1.0), 0.0)
    excess_depth = depth_per_transmission * (spectrum.measured - model)

    from_fit, from_estimates = jnp.eye(state.size), jnp.zeros((state.size, 0))
    estimators, share, leak = jnp.zeros((0, pixel_nm.size)), jnp.zeros(()), jnp.zeros(())
    if recipe.doas.gases:
        refined = np.array([gases.index(gas) for gas in recipe.doas.gases])
        estimators = differential_estimator(
            recipe.doas, spectrum.basis[refined], depth_weight, pixel_nm
        )
        # The other columns are refitted with these held, which is a regression on them.
        rows = solution.covariance[refined]
        from_estimates = solve_scaled(rows[:, refined], rows, 0.0).T

    if recipe.triplet.enabled:
        ozone = gases.index("O3")
        # The triplet must tell ozone from aerosol by itself; the other gases are known.
        index = np.arange(state.size)
        seen = (index == ozone) | (index >= state.size - recipe.spectral.aerosol_degree - 1)

        def near_tropopause() -> tuple[Array, Array]:
            depth = (seen * state) @ spectrum.basis + excess_depth
            ozone_cm2 = spectrum.basis[ozone]
            return triplet_estimator(recipe.triplet, ozone_cm2, depth, depth_weight, pixel_nm)

        estimator, weight = jax.lax.cond(
            above_tropopause_km < recipe.triplet.blend_depth_km,
            near_tropopause,
            lambda: (jnp.zeros_like(pixel_nm), jnp.zeros(())),
        )
        spread = (
            jnp.asarray(recipe.aerosol.terms)[:, 1] * state[-recipe.spectral.aerosol_degree - 1]
        )
        leaks = jnp.stack([fitted_patterns[ozone], patterns @ estimator])[:, -spread.size :]
        share = triplet_share(
            recipe.triplet,
            state[ozone],
            solution.covariance[ozone, ozone],
            weight,
            above_tropopause_km,
            leaks**2 @ spread**2,
        )
        leak = share * estimator @ (AEROSOL_REFERENCE_NM / pixel_nm)
        blended = (1 - share) * from_fit[ozone] + share * seen * (spectrum.basis @ estimator)
        from_fit = from_fit.at[ozone].set(blended)
        own = jnp.where(index == ozone, share, 0.0)[:, None]
        from_estimates = jnp.hstack([(1 - own) * from_estimates, own])
        estimators = jnp.vstack([estimators, estimator[None, :]])

    errors = from_fit @ solution.covariance @ from_fit.T
    if len(estimators):
        on_transmission = estimators * depth_per_transmission[None, :]
        fitted_away = row_products(on_transmission, spectrum.basis, slope)
        left = (
            covariance.project(on_transmission) - fitted_away @ solution.covariance @ fitted_away.T
        )
        errors += from_estimates @ left @ from_estimates.T
    value = from_fit @ state + from_estimates @ (estimators @ excess_depth)
    sensitivity = from_fit @ fitted_patterns
    if len(estimators):
        unfitted = row_products(estimators, patterns)
        unfitted -= row_products(estimators, spectrum.basis) @ fitted_patterns
        sensitivity += from_estimates @ unfitted
    return Columns(value, errors, share, leak, model, sensitivity)
