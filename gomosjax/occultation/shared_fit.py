"""The fit of the shared errors in a two-step retrieval, between its two inversions.

After its spectral fit, each ray gives the normal equations of the patterns' amplitudes b with its
columns left free, and the change S b that the amplitudes make in those columns. With b = m + K x,

    H = 1 + sum of K' H_ray K,    x = H^-1 sum of K' (g_ray - H_ray m),    columns -= S b.

The correction is linear, and the posterior covariance H^-1 gives its error.

To the patterns of `shared_errors` it adds the true shape of the aerosol spectrum, in powers of
500 nm / wavelength - 1. The fit's polynomial takes up most of that; the rest counts as gas.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.shared_errors import PATTERNS, SharedErrors, smooth_errors
from gomosjax.occultation.spectral_inversion import Spectrum
from gomosjax.oe.implicit_covariances import Covariance
from gomosjax.oe.levenberg_marquardt import solve_scaled
from gomosjax.oe.linalg import solve_positive
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM

_DAMPING = 1e-12


def shape_patterns(
    recipe: OccultationRecipe, pixel_nm: Float[Array, " pixel"]
) -> Float[Array, "term pixel"]:
    variable = AEROSOL_REFERENCE_NM / pixel_nm - 1
    return jnp.stack([variable ** (power + 1) for power in range(len(recipe.aerosol.terms))])


class RayEquations(NamedTuple):
    """One ray's normal equations in the amplitudes of the patterns."""

    gradient: Float[Array, " *ray pattern"]
    hessian: Float[Array, " *ray pattern pattern"]
    fitted: Float[Array, " *ray unknown pattern"]
    """What the spectral fit makes of each pattern."""

    @classmethod
    def of(
        cls,
        spectrum: Spectrum,
        covariance: Covariance,
        columns: Float[Array, " unknown"],
        patterns: Float[Array, "pattern pixel"],
        precision: Float[Array, " unknown"] | None,
    ) -> "RayEquations":
        model, slope = spectrum.model_and_slope(columns)
        jacobian = slope[None, :] * jnp.vstack([spectrum.basis, patterns])
        products = covariance.weigh(jnp.vstack([jacobian, spectrum.measured - model]))
        own, rest = slice(columns.size), slice(columns.size, None)
        hessian, right = products[own, own], products[own, rest]
        if precision is not None:
            hessian, right = (
                hessian + jnp.diag(precision),
                right.at[:, -1].add(-precision * columns),
            )
        fitted = solve_scaled(hessian, right, _DAMPING)
        left = products[rest, rest] - products[rest, own] @ fitted
        return cls(left[:-1, -1], left[:-1, :-1], fitted[:, :-1])


class SharedFit(NamedTuple):
    """Its quantities are the unknowns of the spectral fit, and then the terms of the shape."""

    correction: Float[Array, "ray quantity"]
    uncorrected: Float[Array, "ray quantity"]
    """A correction that the recipe does not apply, and that is therefore an error."""
    response: Float[Array, "ray quantity free"]
    covariance: Float[Array, "free free"]
    shift_nm: Float[Array, ""]
    shift_variance: Float[Array, ""]

    @property
    def noise_covariance(self) -> Float[Array, "free free"]:
        return self.covariance - self.covariance @ self.covariance


def fit_shared(
    recipe: OccultationRecipe,
    errors: SharedErrors,
    paths: Paths,
    rays: RayEquations,
    sensitivity: Float[Array, "ray unknown pattern"],
    aerosol_depth: Float[Array, " ray"],
    weight: Float[Array, " ray"],
    good: Bool[Array, " ray"],
) -> SharedFit:
    """`sensitivity` is S, and `weight` lowers that of the rays that fit poorly."""
    usual, spread = jnp.asarray(recipe.aerosol.terms).T
    count, terms, size = good.size, usual.size, errors.grey_depth.shape[1]
    depth = jnp.where(good, aerosol_depth, 0.0)[:, None]
    bumps = depth * smooth_errors(paths.levels.position, recipe.aerosol.correlation_km)[0]
    by_shape = (jnp.diag(spread)[None, :, :, None] * bumps[:, None, None, :]).reshape(
        count, terms, -1
    )
    kernel = jnp.hstack(
        [
            jnp.pad(errors.amplitudes, ((0, 0), (0, 0), (0, by_shape.shape[2]))),
            jnp.pad(by_shape, ((0, 0), (0, 0), (size, 0))),
        ]
    )
    mean = jnp.pad(depth * usual[None, :], ((0, 0), (PATTERNS, 0)))

    ray_hessian = jnp.where(good[:, None, None], weight[:, None, None] * rays.hessian, 0.0)
    ray_gradient = jnp.where(good[:, None], weight[:, None] * rays.gradient, 0.0)
    ray_gradient -= jnp.einsum("rpq,rq->rp", ray_hessian, mean)
    unit = jnp.eye(kernel.shape[2])
    hessian = unit + jnp.tensordot(kernel, ray_hessian @ kernel, ((0, 1), (0, 1)))
    covariance = solve_positive(hessian, unit)
    free = covariance @ jnp.tensordot(ray_gradient, kernel)
    amplitudes = mean + kernel @ free

    # The terms of the shape follow the unknowns, so that the whole aerosol spectrum can be had.
    themselves = jnp.broadcast_to(
        jnp.eye(PATTERNS + terms)[PATTERNS:], (count, terms, mean.shape[1])
    )
    effect = jnp.hstack([-jnp.where(good[:, None, None], sensitivity, 0.0), themselves])
    aerosol = sensitivity.shape[1] - recipe.spectral.aerosol_degree - 1
    response = (effect @ kernel).at[:, aerosol, :size].add(-errors.grey_depth)
    of_shape = jnp.einsum("rqp,rp->rq", effect[..., PATTERNS:], amplitudes[:, PATTERNS:])
    of_others = response[..., :size] @ free[:size]
    applied = recipe.triplet.enabled and recipe.triplet.aerosol_error
    sigma_nm = recipe.spectral.shift_sigma_nm
    return SharedFit(
        correction=of_others + applied * of_shape,
        uncorrected=(not applied) * of_shape,
        response=response,
        covariance=covariance,
        shift_nm=sigma_nm * free[size - 1],
        shift_variance=sigma_nm**2 * covariance[size - 1, size - 1],
    )
