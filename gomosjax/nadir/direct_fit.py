"""One fit of a spectral window by optimal estimation, for any state vector."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.nadir.elements import Albedo, corrections
from gomosjax.nadir.forward_model import Scene, Window
from gomosjax.nadir.inputs import GroundPixel, MeasurementVector, Spectrum
from gomosjax.nadir.recipe import Fit, NadirRecipe
from gomosjax.oe.retrieved import Retrieved
from gomosjax.oe.state import StateElement, StateVector
from gomosjax.physics.scattering.medium import Surface
from gomosjax.physics.scattering.radiance import radiance_with_gas

_CAUTION = 0.5  # the noise is far smaller than the model's nonlinearity; see `oe.solve`
_THIN_FROM_NM, _THIN_DEPTH = 320.0, 2.5
"""From there on, all the air and ozone together are thinner than that, which the solver can use."""


class Fitted(NamedTuple):
    estimate: oe.Estimate
    retrieved: dict[str, Retrieved]
    scene: Scene
    ratio: Float[Array, " pixel"]
    """Of radiance to irradiance. It and the scene are those of the solution."""


class DirectFit(NamedTuple):
    recipe: NadirRecipe
    fit: Fit
    window: Window
    pixel: GroundPixel
    spectrum: Spectrum

    def scene(self) -> Scene:
        """As the input and the climatology give it."""
        pixel, spectral = self.pixel, self.window.spectral
        return Scene(
            ozone_du=jnp.asarray(pixel.prior.column_du),
            temperature_k=jnp.asarray(pixel.air.temperature_k),
            surface_albedo=pixel.albedo,
            cloud_albedo=pixel.cloud.albedo,
            cloud_fraction=pixel.cloud.fraction,
            angles=pixel.angles,
            line_shape=spectral.line_shape,
            wavelength_nm=jnp.asarray(spectral.wavelength_nm),
            pixel_nm=jnp.asarray(self.spectrum.pixel_nm),
        )

    def reflectance(self, scene: Scene) -> Float[Array, " grid"]:
        pixel, window = self.pixel, self.window
        ozone = window.ozone_depth(
            pixel.air._replace(temperature_k=scene.temperature_k),
            (scene.ozone_du[:, None] * pixel.prior.shares).ravel(),
        )
        cloud = pixel.cloud._replace(fraction=scene.cloud_fraction, albedo=scene.cloud_albedo)
        surface = Surface(scene.surface_albedo, cloud)
        solver = self.recipe.solver
        if self.fit.range_nm[0] >= _THIN_FROM_NM:
            solver = replace(solver, thickest=min(solver.thickest, _THIN_DEPTH))
        given = window.clear_air(pixel.air), surface, scene.angles
        return radiance_with_gas(ozone, given, solver, window.acceleration)

    def elements(self, *ozone: StateElement) -> list[StateElement]:
        """The recipe's state vector, with these elements for the ozone."""
        of_cloud = jnp.asarray(self.pixel.cloud.fraction) >= self.recipe.clouds.fitted_from_fraction
        albedo = Albedo(jnp.asarray(self.fit.albedo_sigma), of_cloud, self.fit.range_nm)
        return [*ozone, albedo, *corrections(self.fit)]

    def solve(
        self,
        elements: Sequence[StateElement],
        reflectance: Callable[[Scene], Array] | None = None,
        held: int = 0,
    ) -> Fitted:
        """Fit these elements and the user's. So many of their numbers are `held` by their prior."""
        given, spectrum, settings = self.scene(), self.spectrum, self.recipe.iteration
        vector = StateVector.of([*elements, *self.recipe.elements], given)
        measured = MeasurementVector.of(spectrum, self.fit)
        sun = jnp.asarray(spectrum.sun_nm), jnp.asarray(spectrum.irradiance)

        def forward(state: dict[str, Array]) -> Float[Array, " pixel"]:
            scene = vector.apply(state, given)
            reflected = (reflectance or self.reflectance)(scene)
            return measured.from_ratio(self.window.measured_ratio(scene, reflected, *sun))

        noise, step_tolerance = oe.diagonal(measured.sigma), settings.state_tolerance
        estimate = oe.solve(
            oe.Problem(forward, measured.values, noise, vector.priors, mask=spectrum.used),
            caution=_CAUTION,
            max_iterations=settings.max_iterations,
            step_tolerance=(
                None if settings.converge_on == "cost" else step_tolerance * (vector.size - held)
            ),
            cost_tolerance=None if settings.converge_on == "state" else settings.cost_tolerance,
        )
        scene = vector.apply(estimate.state, given)
        return Fitted(
            estimate, vector.retrieved(estimate), scene, measured.to_ratio(estimate.fitted)
        )
