"""A user's state elements in an occultation retrieval: quantities that all its spectra share.

The elements b are fitted to all spectra at once, while the columns c of each ray stay free. If a
ray's normal equations have the blocks H and the gradients g, eliminating its columns leaves

    H = H_bb - H_bc H_cc^-1 H_cb,    g = g_b - H_bc H_cc^-1 g_c,

and these add over the rays. The recipe itself then runs with the fitted b. It runs once more for
each independent error of b, at one sigma, and the changes of the profiles add to their covariance.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.errors import InputError
from gomosjax._base.xla_hints import map_used
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.shared_errors import reference_inflation
from gomosjax.occultation.spectral_inversion import Spectrum, fit_spectrum
from gomosjax.occultation.spectral_model import (
    Pixels,
    describe_rays,
    full_covariance,
    scintillation_of,
)
from gomosjax.occultation.vertical_inversion import tuned_inversions
from gomosjax.oe import state
from gomosjax.oe.implicit_covariances import Covariance, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import (
    NormalEquations,
    Outcome,
    levenberg_marquardt,
    solve_scaled,
)
from gomosjax.oe.linalg import cholesky
from gomosjax.oe.retrieved import Result
from gomosjax.physics.line_shapes import LineShape

Method = Callable[[OccultationRecipe, Tables, Occultation, Paths, Correction], Result]
_ROUNDS = 3  # of the retrieval and the elements' fit, which needs its profiles
_MOST_NUMBERS = 32
_DAMPING = 1e-8  # few channels may not tell all of a ray's columns apart


class Scene(state.Scene):
    """What a `StateElement` may change in an occultation. Rays run upward, and are padded.

    The model of the transmission is `offset + exp(-optical_depth)` times the recipe's own.

    Attributes:
        wavelength_nm: (ray, pixel). Where each pixel truly lies; within 4 nm of the fitted range.
        line_shape: The slit. `line_shape.widened(factor)` gives a wider one.
        cross_section: By absorber, (temperature, wavelength), before the slit.
        optical_depth: (ray, pixel). Of anything that the recipe leaves out; zero at first.
        offset: (ray, pixel). Added to the transmission, as stray light is; zero at first.
        tangent_km: (ray). It may only be read.
        cross_section_nm: The wavelengths of `cross_section`. It may only be read.
    """

    read_only: ClassVar[tuple[str, ...]] = ("tangent_km", "cross_section_nm")

    wavelength_nm: Float[Array, "ray pixel"]
    line_shape: LineShape
    cross_section: dict[str, Array]
    optical_depth: Array
    offset: Array
    tangent_km: Float[Array, " ray"]
    cross_section_nm: Float[Array, " wavelength"]


class _Given(NamedTuple):
    """The arguments of a `Method`."""

    recipe: OccultationRecipe
    tables: Tables
    occultation: Occultation
    paths: Paths
    correction: Correction

    def scene(self) -> Scene:
        fine, occultation = self.tables.unconvolved, self.occultation
        assert fine
        return Scene(
            wavelength_nm=jnp.asarray(occultation.pixel_nm)[None, :] + occultation.shift_nm,
            line_shape=fine.line_shape,
            cross_section={name: jnp.asarray(values) for name, values in fine.values.items()},
            optical_depth=jnp.zeros_like(occultation.weight),
            offset=jnp.zeros_like(occultation.weight),
            tangent_km=jnp.asarray(occultation.tangent_km),
            cross_section_nm=jnp.asarray(fine.grid.points),
        )

    def in_scene(self, scene: Scene) -> "_Given":
        assert self.tables.unconvolved
        fine = self.tables.unconvolved._replace(
            values=dict(scene.cross_section), line_shape=scene.line_shape
        )
        occultation = self.occultation._replace(
            shift_nm=scene.wavelength_nm - jnp.asarray(self.occultation.pixel_nm)[None, :],
            transmission=self.occultation.transmission - scene.offset,
        )
        factor = self.correction.factor * jnp.exp(-scene.optical_depth)
        return self._replace(
            tables=Tables.of(self.tables.grid, self.tables.names, fine, self.tables.is_embedded),
            occultation=occultation,
            correction=self.correction._replace(factor=factor),
        )

    def spectra(self, fine_profiles: list[Array]) -> Spectrum:
        recipe, tables, occultation, paths, correction = self
        rays = describe_rays(recipe, tables, occultation, paths, correction.factor, fine_profiles)
        pixels = Pixels.of(recipe.spectral, occultation)
        return jax.vmap(lambda ray: pixels.spectrum(recipe.spectral, tables, ray))(rays)


class _Fitted(NamedTuple):
    """The elements in their free coordinates."""

    free: Float[Array, " free"]
    covariance: Float[Array, "free free"]
    converged: Array


def _without_columns(
    spectrum: Spectrum, covariance: Covariance, columns: Array, by_elements: Array
) -> NormalEquations:
    """One ray's normal equations in the elements."""
    model, by_columns = spectrum.linearise(columns)
    products = covariance.weigh(jnp.vstack([by_columns, by_elements.T, spectrum.measured - model]))
    own, rest = slice(columns.size), slice(columns.size, None)
    fitted = solve_scaled(products[own, own], products[own, rest], _DAMPING)
    left = products[rest, rest] - products[rest, own] @ fitted
    return NormalEquations(left[-1, -1], left[:-1, -1], left[:-1, :-1])


def _fit_elements(given: _Given, vector: state.StateVector, start: Array, last: Result) -> _Fitted:
    """`last` is the retrieval with the elements at `start`."""
    recipe, _, occultation, paths, correction = given
    settings, precision = recipe.spectral, vector.precision()
    # An aerosol that the recipe holds at zero has no profile.
    fine_profiles = [
        inversion.to_fine @ last.retrieved[species.name].value
        if species.name in last.retrieved
        else jnp.zeros_like(paths.fine_km)
        for species, inversion in zip(
            recipe.profiled, tuned_inversions(recipe.profiled, paths), strict=True
        )
    ]

    def spectra_at(free: Array) -> Spectrum:
        return given.in_scene(vector.at_free(free, given.scene())).spectra(fine_profiles)

    spectra, good = spectra_at(start), last.converged
    guess = last.diagnostics.columns[:, : spectra.basis.shape[1]]
    covariance: Covariance = DiagonalCovariance(spectra.weight)
    if settings.covariance == "full":
        statistics = scintillation_of(recipe, occultation, paths, correction.applied)
        statistics = statistics.times(last.diagnostics.scintillation_strength)
        covariance = map_used(
            lambda *ray: full_covariance(recipe.scintillation, *ray),
            good,
            statistics,
            spectra,
            guess,
        )
    limits: dict[str, Any] = {
        "max_iterations": settings.max_iterations,
        "tolerance": settings.tolerance,
    }
    alone = map_used(lambda *ray: fit_spectrum(*ray, **limits), good, spectra, covariance, guess)
    good &= alone.outcome == Outcome.CONVERGED.value
    columns, weight = jnp.where(good[:, None], alone.state, 0.0), jnp.ones(good.size)
    if settings.scale_by_chi_square:
        weight /= jnp.where(good, jnp.maximum(last.diagnostics.reduced_chi_square, 1.0), 1.0)

    def excess(free: Array) -> tuple[Array, Spectrum]:
        spectra = spectra_at(free)
        return jax.vmap(Spectrum.model_and_slope)(spectra, columns)[0] - spectra.measured, spectra

    def of_rays(free: Array) -> NormalEquations:
        jacobian, spectra = jax.jacfwd(excess, has_aux=True)(free)
        rays = map_used(_without_columns, good, spectra, covariance, columns, jacobian)
        return jax.vmap(
            lambda ray, w, counts: jax.tree.map(lambda x: jnp.where(counts, w * x, 0.0), ray)
        )(rays, weight, good)

    def linearise(free: Array) -> NormalEquations:
        cost, gradient, hessian = (x.sum(axis=0) for x in of_rays(free))
        pull = precision @ free
        return NormalEquations(cost + free @ pull, gradient - pull, hessian + precision)

    found = levenberg_marquardt(linearise, start, **limits)
    # The reference spectrum adds to the noise in the covariance, and not to what the prior leaves.
    informations = of_rays(found.state).hessian
    inflation = reference_inflation(
        jnp.tensordot(informations, found.covariance), jnp.asarray(occultation.reference_share)
    )
    noise = found.covariance @ informations.sum(axis=0) @ found.covariance
    converged = found.outcome == Outcome.CONVERGED.value
    return _Fitted(found.state, found.covariance + (inflation - 1) * noise, converged)


def retrieve_with_elements(
    method: Method,
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
) -> Result:
    given = _Given(recipe, tables, occultation, paths, correction)
    vector = state.StateVector.of(recipe.elements, given.scene())
    if (size := vector.free_size) > _MOST_NUMBERS:
        raise InputError(f"the elements have {size} numbers; the limit is {_MOST_NUMBERS}")

    # All runs are steps of one loop, so that the recipe is compiled once.
    def run(known: _Fitted, step: Array) -> tuple[_Fitted, Result]:
        error = cholesky(known.covariance) @ (jnp.arange(size) == step - _ROUNDS - 1)
        scene = vector.at_free(known.free + error, given.scene())
        result = method(*given.in_scene(scene))
        known = jax.lax.cond(
            step < _ROUNDS, lambda: _fit_elements(given, vector, known.free, result), lambda: known
        )
        fitted = result.diagnostics.fitted + scene.offset
        return known, result._replace(diagnostics=result.diagnostics._replace(fitted=fitted))

    start = _Fitted(jnp.zeros(size), jnp.eye(size), jnp.asarray(False))
    known, runs = jax.lax.scan(run, start, jnp.arange(_ROUNDS + 1 + size))
    result = jax.tree.map(lambda each: each[_ROUNDS], runs)

    def changes(values: Array) -> Array:
        return values[_ROUNDS + 1 :] - values[_ROUNDS, None]

    profiles = {}
    for name, profile in result.retrieved.items():
        errors = changes(runs.retrieved[name].value)
        profiles[name] = profile._replace(
            covariance=profile.covariance + errors.T @ errors,
            noise_covariance=profile.noise_covariance + (errors**2).sum(axis=0),
        )
    variance = result.diagnostics.column_variance + (changes(runs.diagnostics.columns) ** 2).sum(0)
    return result._replace(
        retrieved=vector.retrieved_from_free(known.free, known.covariance, beside=profiles),
        converged=result.converged & known.converged,
        diagnostics=result.diagnostics._replace(column_variance=variance),
    )
