"""What the limb model cannot know of a scene, as patterns of error in the radiances.

Each pattern is the change of the logarithm of the radiance for one standard deviation of a
parameter that is not retrieved. Fitting them with unit priors is the same as adding K S K' to the
covariance of the noise (Rodgers 2000, section 4.1.2). Ozone then leans on what they do not touch,
and what they leave open enters its uncertainty. The parameters are:

- The albedo, with the aerosol that would have been fitted beside it.
- The albedo that each ray sees. Over broken clouds it changes with the tangent height, for a
  higher ray is lit by a wider area.
- The Angstrom exponent of the aerosol at each height; one wavelength gives no size of particles.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.interpolation import linear_weights
from gomosjax.limb.aerosol import AerosolFit, aerosol_factor
from gomosjax.limb.optics import Optics, to_levels
from gomosjax.limb.paths import Paths
from gomosjax.limb.recipe import LimbRecipe, ModelErrors
from gomosjax.limb.weighting_functions import View, log_radiance

_ANGSTROM_KM = np.arange(10.0, 41.0, 5.0)  # each is independent of the others
_ALBEDO_KM = np.arange(0.0, 71.0, 2.0)
_ALBEDO_MODES = 6


def pattern_count(recipe: LimbRecipe) -> int:
    return 1 + (_ALBEDO_MODES + _ANGSTROM_KM.size if recipe.model_errors else 0)


def _albedo_modes(settings: ModelErrors) -> Float[np.ndarray, "node mode"]:
    """The leading eigenvectors of a Gaussian correlation."""
    apart = (_ALBEDO_KM[:, None] - _ALBEDO_KM) / settings.albedo_correlation_km
    variances, vectors = np.linalg.eigh(np.exp(-0.5 * apart**2))
    return (vectors * np.sqrt(variances.clip(0)))[:, -_ALBEDO_MODES:]


def error_patterns(
    recipe: LimbRecipe,
    view: View,
    paths: Paths,
    optics: Optics,
    gases: Float[Array, "gas level"],
    aerosol: AerosolFit,
) -> Float[Array, "ray wavelength pattern"]:
    """`gases` are the factors on the optics'."""
    settings = recipe.model_errors
    # A derivative holds the patterns' shapes, like the weighting functions, but not their size.
    sigma = aerosol.by_albedo[0]
    by_unit = aerosol.by_albedo / jnp.where(sigma > 0, sigma, 1.0)
    view, paths, optics, gases, fitted, by_unit = jax.lax.stop_gradient(
        (view, paths, optics, gases, aerosol.state, by_unit)
    )
    log_nm = jnp.log(jnp.asarray(optics.nm) / recipe.aerosol.wavelength_nm)

    def model(with_aerosol: Array, albedo: Array, angstrom: Array) -> Array:
        state = fitted + with_aerosol * by_unit
        bluer = jnp.exp(-jnp.outer(to_levels(_ANGSTROM_KM) @ angstrom, log_nm))
        tilted = optics._replace(aerosol_per_km=optics.aerosol_per_km * bluer)
        light = tilted.light(paths, gases, aerosol_factor(state))
        return log_radiance(view, paths, light, state[0] + albedo)

    zeros = jnp.zeros(()), jnp.zeros(()), jnp.zeros(_ANGSTROM_KM.size)
    if settings is None:
        return sigma * jax.jacfwd(model)(*zeros)[..., None]
    shared, by_albedo, by_angstrom = jax.jacfwd(lambda each: model(*each))(zeros)
    at_rays = linear_weights(jnp.asarray(view.sight.tangent_km), _ALBEDO_KM)
    by_ray = settings.albedo_sigma * at_rays @ _albedo_modes(settings)
    return jnp.dstack(
        [
            sigma * shared,
            by_albedo[..., None] * by_ray[:, None],
            settings.angstrom_sigma * by_angstrom,
        ]
    )
