"""Optimal estimation of all profiles from all spectra at once: the recipes one-step and graz.

With the state vector x, its prior xa and Sa, and each ray's spectrum y and its covariance Se, it
minimises

    sum over rays of (y - F(x))' Se^-1 (y - F(x)) + (x - xa)' Sa^-1 (x - xa).

A spectrum depends on the state only through the few columns along its ray. Each ray therefore
gives small normal equations in those, and the chain rule sums them. The Jacobian of the pixels by
the state is never formed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gomosjax._base.settings import is_on
from gomosjax._base.xla_hints import map_used
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.one_step_state import GREY, SHARED, JointState
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.recipe import AEROSOL, Joint, OccultationRecipe, Spectral
from gomosjax.occultation.results import AerosolTerms, Diagnostics
from gomosjax.occultation.scintillation_strength import estimate_strength
from gomosjax.occultation.shared_errors import (
    PATTERNS,
    reference_covariance,
    reference_inflation,
    shift_and_uncertainty,
)
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, normal_equations
from gomosjax.occultation.spectral_model import (
    Patterns,
    Pixels,
    describe_rays,
    full_covariance,
    scintillation_of,
)
from gomosjax.occultation.vertical_inversion import VerticalInversion, tuned_inversions
from gomosjax.oe.implicit_covariances import Covariance, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import (
    NormalEquations,
    Outcome,
    Solution,
    levenberg_marquardt,
    solve_scaled,
)
from gomosjax.oe.linalg import solve_positive
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.target_resolution import kernel_width

_REFIT_DAMPING = 1e-8  # air and a cubic aerosol polynomial are nearly the same spectrum


class _Linear(NamedTuple):
    """The columns as an affine function of the free state, and each ray's equations in them."""

    prior_columns: Float[Array, "ray unknown"]
    jacobian: Float[Array, "ray unknown free"]
    """Zero for the coordinates that are held at their prior mean."""
    held_jacobian: Float[Array, "ray unknown free"]
    rays: NormalEquations

    @classmethod
    def of(cls, state: JointState, held: np.ndarray, rays: NormalEquations) -> "_Linear":
        def columns(free: Array) -> Array:
            return state.columns(state.elements(free))

        origin = jnp.zeros(held.size)
        jacobian, held = jax.jacfwd(columns)(origin), held[None, None, :]
        return cls(columns(origin), jacobian * (1 - held), jacobian * held, rays)

    def columns(self, free: Float[Array, " free"]) -> Float[Array, "ray unknown"]:
        return self.prior_columns + self.jacobian @ free

    @property
    def weighted(self) -> Float[Array, "ray unknown free"]:
        return self.rays.hessian @ self.jacobian

    def total(self, free: Float[Array, " free"]) -> NormalEquations:
        """For the whole state, if `rays` were evaluated at `free`."""
        return NormalEquations(
            self.rays.cost.sum() + free @ free,
            jnp.tensordot(self.rays.gradient, self.jacobian) - free,
            jnp.tensordot(self.jacobian, self.weighted, ((0, 1), (0, 1))) + jnp.eye(free.size),
        )

    def nearest(self, columns: Float[Array, "ray unknown"]) -> Float[Array, " free"]:
        """One Gauss-Newton step from any columns at which `rays` were evaluated."""
        total = self.total(jnp.zeros(self.jacobian.shape[2]))
        gradient = total.gradient + jnp.tensordot(columns - self.prior_columns, self.weighted)
        return solve_scaled(total.hessian, gradient[:, None], 0.0)[:, 0]


def _weigh(rays: NormalEquations, weight: Float[Array, " ray"]) -> NormalEquations:
    return jax.vmap(lambda ray, w: jax.tree.map(lambda x: w * x, ray))(rays, weight)


def _solve(
    settings: Spectral,
    linear: _Linear,
    spectra: Spectrum,
    covariance: Covariance,
    weight: Array,
    columns: Array,
) -> tuple[Solution, _Linear]:
    def at(free: Array) -> _Linear:
        rays = map_used(normal_equations, weight > 0, spectra, covariance, linear.columns(free))
        return linear._replace(rays=_weigh(rays, weight))

    solution = levenberg_marquardt(
        lambda free: at(free).total(free),
        linear.nearest(columns),
        max_iterations=settings.max_iterations,
        tolerance=settings.tolerance,
    )
    return solution, at(solution.state)


def _chi_square(rays: NormalEquations, spectra: Spectrum, few_channels: bool) -> Array:
    """Per degree of freedom. With pixels to spare, as if each ray were fitted by itself."""
    pixels = (spectra.weight > 0).sum(axis=1)
    if few_channels:
        return rays.cost / jnp.maximum(pixels, 1)
    # Padding has no weight, and an interferer may have no band among a ray's pixels.
    blank = jnp.diagonal(rays.hessian, axis1=1, axis2=2) == 0
    hessian = rays.hessian + jax.vmap(jnp.diag)(blank.astype(float))
    steps = jax.vmap(solve_scaled, (0, 0, None))(hessian, rays.gradient[..., None], _REFIT_DAMPING)
    return (rays.cost - (rays.gradient * steps[..., 0]).sum(axis=1)) / (pixels - steps.shape[1])


def _with_noise_floor(spectra: Spectrum, joint: Joint, transmission: Array) -> Spectrum:
    # This is the noise of counting 1 / relative_noise^2 photons, and of at least one.
    floor = joint.relative_noise**2 * jnp.maximum(transmission, joint.relative_noise**2)
    return spectra._replace(weight=spectra.weight / jnp.maximum(spectra.weight * floor, 1.0))


class _Columns(NamedTuple):
    value: Float[Array, " ray"]
    covariance: Float[Array, "ray ray"]
    from_priors: Float[Array, "ray ray"]
    """The part of `covariance` that is no noise."""


def _without_own_prior(
    linear: _Linear,
    free: Array,
    total: NormalEquations,
    unknown: int,
    is_prior: np.ndarray,
    used: Array,
) -> _Columns:
    """One species' columns, as the joint fit gives them if only the other priors are kept.

    Letting each ray's column go free takes that direction out of the ray's equations. The rest is
    solved again, and the column follows by back-substitution.
    """
    sigma = jax.lax.rsqrt(jnp.where(used, linear.rays.hessian[:, unknown, unknown], 1.0))
    coupling = sigma[:, None] * linear.weighted[:, unknown]
    pull = sigma * linear.rays.gradient[:, unknown]
    others = sigma[:, None] * coupling - used[:, None] * linear.jacobian[:, unknown]
    response = solve_positive(total.hessian - coupling.T @ coupling, others.T)
    value = (
        linear.columns(free)[:, unknown]
        + sigma * pull
        - (total.gradient - pull @ coupling) @ response
    )
    covariance = jnp.diag(sigma**2) + others @ response
    return _Columns(value, covariance, response.T @ (is_prior[:, None] * response))


def _posterior_profile(
    name: str, state: JointState, linear: _Linear, solution: Solution, paths: Paths
) -> Retrieved:
    """With its prior kept. The error is the posterior's, plus that of what is held."""
    elements = state.elements(solution.state)
    spread = state.root[name] @ solution.covariance[np.flatnonzero(state.mask(name))]
    gain = jnp.tensordot(spread, linear.weighted, (1, 2))
    own = jax.jacfwd(lambda x: state.columns({**elements, name: x}))(elements[name])
    kernel, held = jnp.tensordot(gain, own), jnp.tensordot(gain, linear.held_jacobian)
    posterior = spread[:, np.flatnonzero(state.mask(name))] @ state.root[name].T
    return Retrieved(
        value=elements[name],
        covariance=posterior + held @ held.T,
        averaging_kernel=kernel,
        resolution_km=kernel_width(kernel, paths.levels),
        noise_covariance=jnp.diag(posterior) - spread**2 @ (1 - state.mask(GREY)),
        apriori=state.mean[name],
    )


def _smoothed_profile(
    inversion: VerticalInversion, columns: _Columns, paths: Paths, used: Bool[Array, " ray"]
) -> Retrieved:
    profile, gain = inversion.invert(paths, *columns[:2], used), inversion.gain(paths, used)
    noise = columns.covariance - columns.from_priors
    return profile._replace(noise_covariance=((gain @ noise) * gain).sum(axis=1))


def _aerosol_terms(
    extinction: Retrieved,
    value: Float[Array, "level term"],
    jacobian: Float[Array, "level term free"],
    covariance: Float[Array, "free free"],
) -> AerosolTerms:
    """The colour keeps its prior. The first term is the `extinction`, which has lost its own."""
    posterior = jnp.einsum("laf,lbf->lab", jacobian @ covariance, jacobian)
    widest = jnp.maximum(posterior[:, 0, 0], jnp.diag(extinction.covariance))
    return AerosolTerms(value, posterior.at[:, 0, 0].set(widest))


def retrieve_jointly(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
) -> Result:
    settings, joint, used = recipe.spectral, recipe.joint, paths.levels.used
    assert joint is not None
    inversions = tuned_inversions(recipe.profiled, paths)
    to_fine = [inversion.to_fine for inversion in inversions]
    state = JointState.of(
        recipe, joint, tables, occultation, paths, to_fine, correction.grey_covariance
    )
    held = state.mask(AEROSOL, *state.terms) if joint.aerosol == "held" else state.mask()
    separate = bool(recipe.instrument.channels)
    chi_square_of = partial(_chi_square, few_channels=separate or bool(joint.channels_nm))

    columns, pixels = state.columns(state.mean), Pixels.of(settings, occultation)
    patterns = Patterns.of(pixels, tables, occultation)
    fine_profiles, strength, iterations = None, None, jnp.asarray(0)
    for number in range(1, settings.passes + 1):
        last = number == settings.passes
        given = describe_rays(recipe, tables, occultation, paths, correction.factor, fine_profiles)
        spectra = map_used(partial(pixels.spectrum, settings, tables), used, given)
        if number == 1 and not joint.channels_nm:
            guessed = map_used(partial(first_guess, separate=separate), used, spectra)
            columns = jnp.pad(guessed, ((0, 0), (0, PATTERNS)))
        statistics = None
        if last and settings.covariance == "full":
            statistics = scintillation_of(recipe, occultation, paths, correction.applied)
            strength = jnp.ones(used.size)
            if recipe.scintillation.estimate_strength:
                fitted = columns[:, :-PATTERNS]
                strength = estimate_strength(
                    recipe.scintillation, statistics, spectra, fitted, paths
                )
                statistics = statistics.times(strength)
        lacking = map_used(patterns.of_ray, used, given, columns)
        spectra = spectra._replace(basis=jnp.hstack([spectra.basis, lacking]))
        if is_on(joint.relative_noise):
            # Weights from the measurement itself would favour its low values.
            expected = jax.vmap(Spectrum.model_and_slope)(spectra, columns)[0]
            spectra = _with_noise_floor(
                spectra, joint, expected if number > 1 else spectra.measured
            )
        covariance: Covariance = DiagonalCovariance(spectra.weight)
        if statistics is not None:
            of_ray = partial(full_covariance, recipe.scintillation)
            covariance = map_used(of_ray, used, statistics, spectra, columns)
        rays = map_used(normal_equations, used, spectra, covariance, columns)
        misfit = jnp.ones(used.size)
        if number > 1 and settings.scale_by_chi_square:
            misfit = jnp.maximum(chi_square_of(rays, spectra), 1.0)
        linear = _Linear.of(state, held, _weigh(rays, used / misfit))
        solution, linear = _solve(settings, linear, spectra, covariance, used / misfit, columns)
        free, iterations = solution.state, iterations + solution.iterations
        columns, elements = linear.columns(free), state.elements(free)
        if not last:
            pairs = zip(to_fine, recipe.profiled, strict=True)
            fine_profiles = [fine @ elements[species.name] for fine, species in pairs]
            state = state.resized(free, solution.covariance)

    model = jax.vmap(Spectrum.model_and_slope)(spectra, columns)[0]
    variance = ((linear.jacobian @ solution.covariance) * linear.jacobian).sum(axis=2)
    profiles, total, aerosol_terms = {}, linear.total(free), None
    shared, share = np.flatnonzero(state.mask(SHARED)), jnp.asarray(occultation.reference_share)
    shared_covariance = solution.covariance[np.ix_(shared, shared)]
    for index, species in enumerate(recipe.retrieved):
        if joint.own_prior == "kept":
            profiles[species.name] = _posterior_profile(
                species.name, state, linear, solution, paths
            )
            continue
        unknown = len(tables.absorbers) if species.name == AEROSOL else index
        own = _without_own_prior(linear, free, total, unknown, 1 - state.mask(GREY), used)
        noise = jnp.diag(own.covariance - own.from_priors)
        own = own._replace(covariance=own.covariance + reference_covariance(noise, share))
        if species.name == AEROSOL:
            # Setting this column free has also let in all that is grey.
            by_air = state.shared.grey_depth
            of_air = by_air @ shared_covariance @ by_air.T
            own = _Columns(
                own.value - by_air @ free[shared],
                own.covariance + correction.grey_covariance + of_air,
                own.from_priors + of_air,
            )
        profiles[species.name] = _smoothed_profile(inversions[index], own, paths, used)
        columns = columns.at[:, unknown].set(own.value)
        variance = variance.at[:, unknown].set(jnp.diag(own.covariance))
        if species.name == AEROSOL:
            gain, terms = inversions[index].gain(paths, used), slice(unknown, -PATTERNS)
            aerosol_terms = _aerosol_terms(
                profiles[AEROSOL],
                gain @ columns[:, terms],
                jnp.tensordot(gain, linear.jacobian[:, terms], 1),
                solution.covariance,
            )

    sigma_nm = settings.shift_sigma_nm
    shift_nm = shift_and_uncertainty(
        recipe,
        sigma_nm * free[shared[-1]],
        sigma_nm**2 * shared_covariance[-1, -1],
        reference_inflation(linear.rays.hessian[:, -1, -1], share),
    )
    chi_square = misfit * chi_square_of(linear.rays, spectra)
    return Result(
        retrieved=profiles,
        converged=used & (solution.outcome == Outcome.CONVERGED.value),
        cost=solution.cost,
        iterations=jnp.full(used.size, iterations),
        diagnostics=Diagnostics(
            columns,
            variance,
            chi_square,
            model,
            aerosol=aerosol_terms,
            shift_nm=shift_nm,
            scintillation_strength=strength,
        ),
    )
