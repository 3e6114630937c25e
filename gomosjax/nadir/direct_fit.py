"""One direct fit of a spectral window: its state, its forward model and its solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.nadir.forward_model import Window
from gomosjax.nadir.inputs import GroundPixel, OzonePrior, Spectrum, across
from gomosjax.nadir.recipe import Fit, Iteration, NadirRecipe
from gomosjax.physics.scattering.medium import Surface
from gomosjax.physics.scattering.radiance import radiance

State = dict[str, Array]
_HELD_DU = 1e-6  # layers that may move this much change nothing, but get their Jacobian
_LEAST_RATIO = 1e-3
_CAUTION = 0.5


def profile_for(total_du: Float[Array, ""], prior: OzonePrior) -> Float[Array, " layer"]:
    """The likeliest profile of this total, by the prior's regression of each layer on it.

    That is applied as a power law, so that no layer of an ozone hole is negative.
    """
    usual, covariance = jnp.asarray(prior.column_du), jnp.asarray(prior.covariance)
    power = covariance.sum(axis=1) / covariance.sum() * usual.sum() / usual
    shape = usual * jnp.maximum(total_du / usual.sum(), _LEAST_RATIO) ** power
    return total_du * shape / shape.sum()


def layer_columns(state: State, prior: OzonePrior) -> Float[Array, " layer"]:
    return state["ozone"] + (profile_for(state["total"], prior) if "total" in state else 0)


def instrument_priors(fit: Fit) -> dict[str, oe.Prior]:
    """Of what a recipe may add to the state. All have the mean zero."""
    sigmas = {
        "closure": fit.closure_sigma,
        "offset": fit.offset_sigma,
        "ring": fit.ring_sigma,
        "shift_nm": fit.shift_sigma_nm,
        "temperature_k": fit.temperature_sigma_k,
    }
    arrays = {name: jnp.asarray(sigma) for name, sigma in sigmas.items() if sigma}
    return {name: oe.Prior(0 * sigma, oe.diagonal(sigma)) for name, sigma in arrays.items()}


def solve(problem: oe.Problem, settings: Iteration, size: int) -> oe.Estimate:
    """`size` counts the elements of the state that are free to move."""
    return oe.solve(
        problem,
        caution=_CAUTION,
        max_iterations=settings.max_iterations,
        step_tolerance=None if settings.converge_on == "cost" else settings.state_tolerance * size,
        cost_tolerance=None if settings.converge_on == "state" else settings.cost_tolerance,
    )


class DirectFit(NamedTuple):
    recipe: NadirRecipe
    fit: Fit
    window: Window
    pixel: GroundPixel
    spectrum: Spectrum

    @property
    def fits_cloud(self) -> Array:
        return jnp.asarray(self.pixel.cloud.fraction) >= self.recipe.clouds.fitted_from_fraction

    def forward(self, state: State) -> Float[Array, " pixel"]:
        """Radiance over irradiance."""
        _, fit, window, (angles, air, ground_albedo, cloud, prior, _), spectrum = self
        detector, pixel_nm = window.detector, jnp.asarray(spectrum.pixel_nm)
        ozone_du = (layer_columns(state, prior)[:, None] * prior.shares).ravel()
        air = air._replace(temperature_k=air.temperature_k + state.get("temperature_k", 0.0))
        albedo = across(fit, detector.wavelength_nm, len(fit.albedo_sigma)) @ state["albedo"]
        cloud = cloud._replace(albedo=jnp.where(self.fits_cloud, albedo, cloud.albedo))
        surface = Surface(jnp.where(self.fits_cloud, ground_albedo, albedo), cloud)
        layers = window.layers(air, ozone_du)
        reflected = radiance(layers, surface, angles, self.recipe.solver, window.acceleration)
        earthshine = window.earthshine(reflected, angles, state.get("ring", 0.0))
        ratio = detector.observe(earthshine, pixel_nm, state.get("shift_nm", 0.0))
        ratio /= detector.observe(detector.sun, jnp.asarray(spectrum.sun_nm))
        if "closure" in state:
            ratio *= jnp.exp(across(fit, pixel_nm, len(fit.closure_sigma)) @ state["closure"])
        if "offset" in state:
            ratio += state["offset"] * (pixel_nm < fit.offset_below_nm) / spectrum.irradiance
        return ratio

    def estimate(self, layers: oe.Prior | None) -> oe.Estimate:
        """Fit the layers under this prior, or with None their total."""
        prior, spectrum = self.pixel.prior, self.spectrum
        sigma = jnp.asarray(self.fit.albedo_sigma)
        albedo = jnp.where(self.fits_cloud, self.pixel.cloud.albedo, self.pixel.albedo)
        priors = instrument_priors(self.fit)
        priors["albedo"] = oe.Prior(jnp.zeros_like(sigma).at[0].set(albedo), oe.diagonal(sigma))
        if layers is None:
            priors["total"] = oe.Prior(prior.total_du, oe.diagonal(prior.total_sigma_du))
        size = sum(jnp.size(one.mean) for one in (*priors.values(), layers) if one is not None)
        priors["ozone"] = layers or oe.Prior(jnp.zeros_like(prior.column_du), oe.diagonal(_HELD_DU))

        def forward(state: State) -> Array:
            return spectrum.straightened(self.forward(state))

        problem = oe.Problem(forward, *spectrum.measured, priors, mask=spectrum.used)
        return solve(problem, self.recipe.iteration, size)
