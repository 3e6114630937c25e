"""One image: the albedo and the aerosol, then ozone, and both again (Ozone CCI ATBD, 4.2).

The measurement vector y holds combinations of the logarithms of the radiances that cancel the
calibration: doublets and triplets, or normalised spectra. With the prior's precision P, the ozone
fit minimises (y - F(x))' Se^-1 (y - F(x)) + x' P x over the `State` x.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import cubic_weights
from gomosjax._base.precision import require_float64
from gomosjax.limb.aerosol import HELD_ALBEDO_SIGMA, aerosol_factor, first_aerosol, fit_aerosol
from gomosjax.limb.air import AirModes
from gomosjax.limb.elements import in_scene, scene_of
from gomosjax.limb.inputs import Image, Projection
from gomosjax.limb.model_errors import error_patterns, pattern_count
from gomosjax.limb.optics import Optics, gas_factors, to_levels
from gomosjax.limb.paths import Paths
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.results import Diagnostics, ozone_density, reduced_chi_square
from gomosjax.limb.weighting_functions import linearised, log_radiance
from gomosjax.oe.levenberg_marquardt import NormalEquations, Outcome, Solution, levenberg_marquardt
from gomosjax.oe.posterior import Posterior
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import StateVector
from gomosjax.physics.rays.refraction import safe_root

_TOLERANCE_EACH = 0.01  # a last step of a tenth of the uncertainty in each unknown


class State(NamedTuple):
    """The state vector of the ozone fit, as departures from the prior."""

    ozone: Float[Array, " level"]
    """Relative, like that of the other gases."""
    other_gases: Float[Array, " gas"]
    albedo: Float[Array, " 1"]
    air: Float[Array, " mode"]
    shifts_nm: Float[Array, " shift"]
    model_errors: Float[Array, " pattern"]
    elements: Float[Array, " free"]
    """A user's, in their free coordinates."""


class OzoneFit(NamedTuple):
    """What stays the same throughout the fit of an image. Make it with `of`."""

    recipe: LimbRecipe
    image: Image
    paths: Paths
    air: AirModes
    project: Projection
    added: StateVector

    @classmethod
    def of(cls, recipe: LimbRecipe, image: Image) -> "OzoneFit":
        return cls(
            recipe,
            image,
            image.view.trace(),
            AirModes.of(recipe.air, image.temperature_k, image.air_modes_used),
            Projection.of(recipe, image.measured),
            StateVector.of(recipe.elements, scene_of(image)),
        )

    def prior_sigmas(self) -> State:
        """Those of ozone and of the elements only hold their places, for these are correlated."""
        recipe, image = self.recipe, self.image
        albedo = recipe.albedo.change_sigma if recipe.vectors else recipe.albedo.sigma
        gases = jnp.shape(image.optics.gases_per_km)[0]
        return State(
            ozone=jnp.ones(recipe.state_km.size),
            other_gases=jnp.full(gases - 1, recipe.ozone.other_gases_sigma, float),
            albedo=jnp.where(image.normalised, HELD_ALBEDO_SIGMA, albedo)[None],
            air=jnp.ones(self.air.log_density.shape[1]),
            shifts_nm=jnp.full(jnp.shape(image.shifts)[2], recipe.ozone.shift_sigma_nm, float),
            model_errors=jnp.ones(pattern_count(recipe)),
            elements=jnp.ones(self.added.free_size),
        )

    def with_elements(self, free: Float[Array, " free"]) -> "OzoneFit":
        if not free.size:
            return self
        image = in_scene(self.image, self.added.at_free(free, scene_of(self.image)))
        return self._replace(image=image, paths=image.view.trace())

    def atmosphere(self, state: State) -> tuple[Optics, Array]:
        """The optics in the fitted air, and the factors on its gases."""
        optics = self.image.optics.with_air(
            jnp.exp(self.air.log_density @ state.air), self.air.temperature_k @ state.air
        )
        ozone = 1 + to_levels(self.recipe.state_km) @ state.ozone
        return optics, gas_factors(optics, ozone, 1 + state.other_gases)

    def _by_elements(self, aerosol: Array, state: State) -> tuple[Array, Array]:
        """The derivatives of the model and of the measurement, which holds the gain."""

        def both(free: Array) -> tuple[Array, Array]:
            fit = self.with_elements(free)
            optics, factors = fit.atmosphere(state)
            light = optics.light(fit.paths, factors, aerosol_factor(aerosol))
            model = log_radiance(fit.image.view, fit.paths, light, aerosol[0] + state.albedo[0])
            return model, jnp.asarray(fit.image.measured.log_radiance)

        if state.elements.size:
            return jax.lax.stop_gradient(jax.jacfwd(both)(state.elements))
        none = jnp.zeros((*jnp.shape(self.image.measured.used), 0))
        return none, none

    def rows(
        self,
        aerosol: Float[Array, " aerosol"],
        patterns: Float[ArrayLike, "ray wavelength pattern"],
        state: State,
    ) -> Float[Array, "direction column"]:
        """The projected Jacobian by the state, with the misfit as a last column."""
        now = self.with_elements(state.elements)
        image, paths, (optics, factors) = now.image, now.paths, now.atmosphere(state)
        gases, nm = jnp.asarray(optics.gases_per_km), jnp.asarray(optics.nm)
        light = optics.light(paths, factors, aerosol_factor(aerosol))
        air = optics.air_alone(paths) if state.air.size else None
        model = linearised(image.view, paths, light, aerosol[0] + state.albedo[0], air)
        by_ozone = (model.absorption * gases[:1]).swapaxes(1, 2) @ to_levels(self.recipe.state_km)
        by_others = jnp.einsum("rlw,glw->rwg", model.absorption, gases[1:])
        by_air = jnp.zeros((*model.value.shape, 0))
        if model.air is not None:
            by_warming = model.absorption * (factors[0][:, None] * optics.ozone_per_km_k)[None]
            by_air = model.air.swapaxes(1, 2) @ self.air.log_density
            by_air += by_warming.swapaxes(1, 2) @ self.air.temperature_k
        rows, value = jnp.dstack([by_ozone, by_others, model.albedo, by_air]), model.value
        by_elements, measured_by_elements = self._by_elements(aerosol, state)
        if state.shifts_nm.size:
            at_nm = nm[None] + image.shifts @ state.shifts_nm
            reading, sliding = jax.jvp(
                jax.vmap(partial(cubic_weights, nodes=nm)), (at_nm,), (jnp.ones_like(at_nm),)
            )
            rows = jnp.dstack([reading @ rows, (sliding @ value[..., None]) * image.shifts])
            value, by_elements = (reading @ value[..., None])[..., 0], reading @ by_elements
        misfit = image.measured.log_radiance - value - patterns @ state.model_errors
        return self.project(
            jnp.dstack([rows, patterns, by_elements - measured_by_elements, misfit])
        )


@jax.jit
def retrieve_image(recipe: LimbRecipe, _: None, image: Image) -> Result:
    """Retrieve one profile. Map it over the last argument for a batch."""
    require_float64()
    fit = OzoneFit.of(recipe, image)
    sigmas, to_state = ravel_pytree(fit.prior_sigmas())
    ozone, added = slice(recipe.state_km.size), slice(sigmas.size - fit.added.free_size, None)
    precision = jnp.diag(sigmas**-2).at[ozone, ozone].set(recipe.precision())
    precision = precision.at[added, added].set(fit.added.precision())

    def one_pass(known: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        aerosol_start, start = known
        state = to_state(start)
        now = fit.with_elements(state.elements)
        optics, gases = now.atmosphere(state)
        air = jnp.exp(fit.air.log_density @ state.air)
        aerosol = fit_aerosol(recipe, now.image, now.paths, gases[0], aerosol_start, air)
        patterns = error_patterns(recipe, now.image.view, now.paths, optics, gases, aerosol)

        def equations(vector: Array) -> NormalEquations:
            rows = fit.rows(aerosol.state, patterns, to_state(vector))
            products, pull = rows.T @ rows, precision @ vector
            return NormalEquations(
                products[-1, -1] + vector @ pull,
                products[-1, :-1] - pull,
                products[:-1, :-1] + precision,
            )

        solution = levenberg_marquardt(
            equations,
            start,
            max_iterations=recipe.ozone.max_iterations,
            tolerance=_TOLERANCE_EACH * sigmas.size,
            true_hessian=False,
        )
        return (aerosol.state, solution.state), solution

    start = first_aerosol(recipe), jnp.zeros(sigmas.size)
    (aerosol, vector), passes = jax.lax.scan(one_pass, start, None, recipe.ozone.passes)
    state, covariance, cost = to_state(vector), passes.covariance[-1], passes.cost[-1]
    posterior = Posterior.of(covariance, precision)
    whole = Retrieved(
        1 + vector, jnp.diag(covariance), posterior.noise_covariance, posterior.averaging_kernel
    )
    chi_square = reduced_chi_square(
        image, cost - vector @ precision @ vector, jnp.trace(posterior.averaging_kernel)
    )
    density = ozone_density(recipe, image, whole.at(ozone), chi_square)
    # The derivative of the air's logarithm by the whole state.
    air_rows = fit.air.log_density @ jax.vmap(to_state)(jnp.eye(vector.size)).air.T
    return Result(
        retrieved=fit.added.retrieved_from_free(
            state.elements,
            jnp.maximum(chi_square, 1.0) * covariance[added, added],
            beside={"O3": density},
        ),
        converged=passes.outcome[-1] == Outcome.CONVERGED.value,
        cost=cost,
        iterations=passes.iterations.sum(),
        diagnostics=Diagnostics(
            chi_square=chi_square,
            albedo=aerosol[0] + state.albedo[0],
            aerosol=aerosol_factor(aerosol),
            air=jnp.exp(air_rows @ vector),
            air_sigma=safe_root(((air_rows @ covariance) * air_rows).sum(axis=1)),
            warming_k=fit.air.temperature_k @ state.air,
        ),
    )
