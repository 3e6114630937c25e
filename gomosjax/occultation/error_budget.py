"""The systematic error budget: derivatives of the whole retrieval, times assumed errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.interpolation import node_slopes
from gomosjax._base.settings import for_device
from gomosjax.occultation.function import Inputs, RetrievalFunction
from gomosjax.occultation.paths import trace_paths


def _mistakes(function: RetrievalFunction) -> dict[str, Inputs]:
    """By how much each input is too high, at one sigma."""
    inputs, sigma = function.inputs(), function.recipe.systematic
    none = jax.tree.map(jnp.zeros_like, inputs)
    mistakes = {
        "temperature": none._replace(temperature_k=none.temperature_k + sigma.temperature_k),
        "air_density": none._replace(air_density_cm3=sigma.air_density * inputs.air_density_cm3),
        "pointing": none._replace(tangent_km=none.tangent_km + sigma.pointing_km),
        "wavelength": none._replace(
            wavelength_shift_nm=none.wavelength_shift_nm + sigma.wavelength_nm
        ),
    }
    for gas in function.recipe.spectral.gases:
        share = sigma.ozone_cross_section if gas == "O3" else sigma.cross_section
        tables = none.cross_section | {gas: share * inputs.cross_section[gas]}
        mistakes[f"{gas}_cross_section"] = none._replace(cross_section=tables)
    return mistakes


@jax.jit
def systematic_errors(function: RetrievalFunction) -> dict[str, Float[Array, "species level"]]:
    """The signed error of each profile, at the altitudes that it reports, from each source."""
    inputs, mistakes = function.inputs(), _mistakes(function)
    level_km = trace_paths(function.measurement).levels.position

    def profiles(varied: Inputs) -> Array:
        found = function.result(for_device(function.recipe), varied).retrieved
        return jnp.stack([found[species.name].value for species in function.recipe.retrieved])

    def error(mistake: Inputs) -> Array:
        value, change = jax.jvp(profiles, (inputs,), (mistake,))
        # Wrong pointing also files each value under another altitude, where the truth differs.
        return (
            change - jax.vmap(node_slopes, (None, 0))(level_km, value) * mistake.tangent_km[None, :]
        )

    errors = jax.lax.map(error, jax.tree.map(lambda *parts: jnp.stack(parts), *mistakes.values()))
    return dict(zip(mistakes, errors, strict=True))
