"""The strength of the uncorrected scintillation, from an occultation's own residuals.

A ray's covariance is C = noise + v S, with the recipe's scintillation S and an unknown factor v.
With the columns free, minus twice the logarithm of the restricted likelihood of v is Q + L, where

    Q = the chi-square that the fit leaves,    L = ln det C + ln det(J' C^-1 J).

One step of Fisher's scoring from v = 1 gives 1 + (Q' + L') / L'', with the information -L'' / 2.
It is a quadratic form of the residuals, and unbiased whatever v is (Rao's MINQUE), so the estimates
of several rays can simply be averaged.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import map_used
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.scintillation import IsotropicScintillation, Scintillation
from gomosjax.occultation.spectral_inversion import Spectrum, normal_equations
from gomosjax.occultation.spectral_model import full_covariance
from gomosjax.oe.linalg import cholesky

_STEP = 0.2  # of v, for the derivatives
_DAMPING = 1e-9
_AVERAGING_KM = 3.0
_WHOLE_SIGMA, _LOCAL_SIGMA = 2.0, 0.5  # of v for an occultation, and relative to that at one height
_MOST_VARIANCE = 12.0
_LEAST_VARIANCE = 0.1  # a strength of a third: a lucky draw must not give a confident error


def score(
    settings: Scintillation, statistics: IsotropicScintillation, spectrum: Spectrum, columns: Array
) -> Float[Array, " 2"]:
    """Of one ray: its information on v, and that times its estimate of v."""

    def likelihood_terms(variance: Array) -> Array:
        scaled = statistics._replace(amplitude=jnp.sqrt(variance) * statistics.amplitude)
        covariance = full_covariance(settings, scaled, spectrum, columns)
        cost, gradient, hessian = normal_equations(spectrum, covariance, columns)
        # The last pivot of this bordered matrix is the chi-square that a fit would leave.
        hessian += jnp.diag(_DAMPING * jnp.diag(hessian) + (jnp.diag(hessian) == 0))
        bordered = jnp.block([[hessian, gradient[:, None]], [gradient, cost + 1]])
        pivots = jnp.diag(cholesky(bordered)) ** 2
        weight = jnp.where(spectrum.weight > 0, covariance.innovation_weight, 1.0)
        return jnp.stack([pivots[-1], jnp.log(pivots[:-1]).sum() - jnp.log(weight).sum()])

    low, middle, high = jax.lax.map(likelihood_terms, 1 + _STEP * jnp.arange(-1.0, 2.0))
    information = jnp.maximum(-(low - 2 * middle + high)[1] / _STEP**2, 0.0) / 2
    found = jnp.stack([information, information - (high - low).sum() / (4 * _STEP)])
    return jnp.where(jnp.isfinite(found).all(), found, 0.0)


def strengths(scores: Float[Array, "ray 2"], paths: Paths) -> Float[Array, " ray"]:
    """The factor on the amplitude. Each height leans on the whole occultation, and that on 1."""
    information, weighted = scores.T
    # A spoilt spectrum must show in its chi-square, and not pass for scintillation.
    weighted = jnp.minimum(weighted, _MOST_VARIANCE * (information + jnp.sqrt(information + 1e-12)))
    whole = (weighted.sum() + _WHOLE_SIGMA**-2) / (information.sum() + _WHOLE_SIGMA**-2)
    whole = jnp.hypot(jnp.maximum(whole, 0.0), _LEAST_VARIANCE)
    level_km, pull = paths.levels.position, (_LOCAL_SIGMA * whole) ** -2
    nearby = jnp.exp(-0.5 * ((level_km[:, None] - level_km[None, :]) / _AVERAGING_KM) ** 2)
    local = (nearby @ weighted + pull * whole) / (nearby @ information + pull)
    return jnp.sqrt(jnp.maximum(local, _LEAST_VARIANCE))


def scintillating(statistics: IsotropicScintillation, good: Array) -> Array:
    return good & (statistics.amplitude > 0).any(axis=1)


def estimate_strength(
    settings: Scintillation,
    statistics: IsotropicScintillation,
    spectra: Spectrum,
    columns: Float[Array, "ray unknown"],
    paths: Paths,
) -> Float[Array, " ray"]:
    """For spectra that are all at hand."""
    counts = scintillating(statistics, paths.levels.used)
    scores = map_used(lambda *ray: score(settings, *ray), counts, statistics, spectra, columns)
    return strengths(jnp.where(counts[:, None], scores, 0.0), paths)
