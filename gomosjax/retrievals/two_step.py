"""The two-step retrieval of IPF 6 and ALGOM2s, as one pure function of an occultation.

Each pass fits every spectrum and then inverts the columns. The profiles of one pass give the next
its effective cross sections and its corrections for colour, motion and slit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gomosjax.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.interpolation import linear_weights
from gomosjax.inversion.covariance import (
    CorrelatedCovariance,
    Covariance,
    DampedWave,
    DiagonalCovariance,
)
from gomosjax.inversion.solver import Outcome
from gomosjax.models.refraction import colour_weights
from gomosjax.models.scintillation import speckle
from gomosjax.optics.air import rayleigh_cross_section_cm2
from gomosjax.precision import require_float64
from gomosjax.retrievals.inputs import Occultation, Tables
from gomosjax.retrievals.paths import Paths, trace_paths
from gomosjax.retrievals.photometer import Correction, correct_scintillation
from gomosjax.retrievals.recipe import Recipe, Spectral
from gomosjax.retrievals.refinement import Columns, refine
from gomosjax.retrievals.spectral import Spectrum, first_guess, fit_spectra
from gomosjax.retrievals.vertical import Profile, VerticalInversion, fine_shape

_WIDEST_SPREAD = 36.0  # of squared optical depth within one pixel; beyond it the pixel is black
_OBLIQUITY_ALTITUDE_KM = 35.0


class Retrieval(NamedTuple):
    """The result for one occultation. Unknowns are the absorbers, then the aerosol polynomial."""

    profiles: tuple[Profile, ...]
    """In the order of `Recipe.profiled`, per cm3; aerosol is per cm."""
    columns: Float[Array, "ray unknown"]
    column_variance: Float[Array, "ray unknown"]
    good: Bool[Array, " ray"]
    """Whether the spectral fit converged; other rays are left out of the profiles."""
    reduced_chi_square: Float[Array, " ray"]
    iterations: Int[Array, " ray"]
    triplet_share: Float[Array, " ray"]
    triplet_bias_cm3: Float[Array, " ray"]
    """What the triplet adds to the ozone profile if aerosol extinction goes as 1 / wavelength."""
    scintillation_corrected: Bool[Array, " ray"]
    obliquity_deg: Float[Array, ""]
    fitted: Float[Array, "ray pixel"]


def aerosol_basis(
    settings: Spectral, pixel_nm: Float[Array, " pixel"]
) -> Float[Array, "term pixel"]:
    """Powers of a variable that is zero at 500 nm, so that the first term is the depth there."""
    ratio = pixel_nm / AEROSOL_REFERENCE_NM
    variable = (ratio if settings.aerosol_variable == "wavelength" else 1 / ratio) - 1
    return jnp.stack([variable**power for power in range(settings.aerosol_degree + 1)])


def _effective_cross_sections(
    tables: Tables, paths: Paths, wavelength_nm: Array, fine_gases: list[Array]
) -> list[Array]:
    """Each cross section averaged along each ray, with the absorber's density as the weight."""
    effective = []
    for index, absorber in enumerate(tables.absorbers):
        density = fine_gases[index] if index < len(fine_gases) else paths.air_density_cm3
        # Noise makes densities negative. The floor keeps every weight positive.
        density = jnp.maximum(density, 1e-30 * paths.air_density_cm3)
        nodes = linear_weights(paths.temperature_k, absorber.temperature_k)
        shares = paths.mean_cm[1] @ (density[:, None] * nodes)
        shares /= shares.sum(axis=1, keepdims=True)
        effective.append(
            (tables.read(absorber.values, wavelength_nm) * shares[:, None, :]).sum(axis=2)
        )
    return effective


def build_spectra(
    recipe: Recipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    scintillation: Float[Array, "ray pixel"],
    fine_profiles: list[Float[Array, " fine"]] | None,
) -> Spectrum:
    """The model of every spectrum, given the profiles of the previous pass if there was one."""
    pixel_nm = jnp.asarray(occultation.pixel_nm)
    wavelength_nm = pixel_nm[None, :] + occultation.shift_nm
    weights = fine_profiles or [fine_shape(species, paths) for species in recipe.profiled]
    cross_sections = _effective_cross_sections(tables, paths, wavelength_nm, weights[:-1])
    aerosol = aerosol_basis(recipe.spectral, pixel_nm)
    basis = jnp.stack(jnp.broadcast_arrays(*cross_sections, *aerosol[:, None, :]), axis=1)

    colours = colour_weights(pixel_nm)
    rayleigh_cm2, slope = jax.jvp(
        rayleigh_cross_section_cm2, (pixel_nm,), (jnp.ones_like(pixel_nm),)
    )
    rayleigh_cm2 = rayleigh_cm2[None, :] + slope[None, :] * occultation.shift_nm
    depth = rayleigh_cm2 * ((paths.mean_cm @ paths.air_density_cm3).T @ colours)
    known = scintillation * (paths.rays.dilution.T @ colours)
    if fine_profiles is not None:
        sweep = rayleigh_cm2 * (paths.sweep_cm @ paths.air_density_cm3)[:, None]
        spectra = [*cross_sections[: len(fine_profiles) - 1], aerosol[:1]]
        for profile, spectrum in zip(fine_profiles, spectra, strict=True):
            # The fitted column is that of 500 nm; other colours pass higher or lower.
            columns = paths.mean_cm @ profile
            depth += spectrum * ((columns - columns[1:2]).T @ colours)
            sweep += spectrum * (paths.sweep_cm @ profile)[:, None]
        ozone_cm2 = paths.mean_cm[1] @ fine_profiles[recipe.spectral.gases.index("O3")]
        slit_cm4 = tables.read(tables.ozone_slit_variance_cm4[:, None], wavelength_nm)[..., 0]
        # The mean of exp(-depth) over an even spread d of depths is exp(-mean) sinh(d/2) / (d/2).
        half2 = jnp.minimum(sweep**2 + 12 * slit_cm4 * ozone_cm2[:, None] ** 2, _WIDEST_SPREAD) / 4
        known *= 1 + half2 / 6 * (1 + half2 / 20 * (1 + half2 / 42 * (1 + half2 / 72)))
    measured, weight = jnp.asarray(occultation.transmission), jnp.asarray(occultation.weight)
    return Spectrum(measured, weight, known * jnp.exp(-depth), basis)


def _full_covariance(
    recipe: Recipe, occultation: Occultation, paths: Paths, spectra: Spectrum, columns: Array
) -> Covariance:
    settings = recipe.scintillation
    wave = DampedWave(settings.decay, settings.wavenumber, settings.sine_share)
    statistics = speckle(
        settings,
        recipe.instrument,
        paths.rays,
        paths.geometry,
        jnp.asarray(occultation.sideways_km_s),
        jnp.asarray(occultation.exposure_s),
        jnp.asarray(occultation.pixel_nm),
    )
    model, _ = jax.vmap(Spectrum.linearise)(spectra, columns)
    amplitude = model * statistics.residual(wave(statistics.position))
    factorise = partial(CorrelatedCovariance.factorise, correlation=wave)
    return jax.vmap(factorise)(spectra.weight, amplitude, statistics.position)


def _obliquity_deg(occultation: Occultation, paths: Paths) -> Array:
    vertical_km_s = (paths.geometry.end_km - paths.geometry.start_km) / occultation.exposure_s
    obliquity = jnp.degrees(jnp.arctan2(occultation.sideways_km_s, vertical_km_s))
    return jnp.interp(_OBLIQUITY_ALTITUDE_KM, paths.levels.position, obliquity)


@partial(jax.jit, static_argnames="recipe")
def retrieve_occultation(recipe: Recipe, tables: Tables, occultation: Occultation) -> Retrieval:
    """Retrieve one occultation. Map it over the last argument for a batch."""
    require_float64()
    settings, paths = recipe.spectral, trace_paths(occultation)
    used, pixel_nm = paths.levels.used, jnp.asarray(occultation.pixel_nm)
    inversions = [VerticalInversion.tune(species, paths) for species in recipe.profiled]
    correction = Correction(
        jnp.ones((used.size, pixel_nm.size)), jnp.zeros((used.size,) * 2), jnp.zeros_like(used)
    )
    if recipe.photometer.enabled:
        smoothing_km = recipe.photometer.smoothing_km
        correction = correct_scintillation(occultation, paths, recipe.instrument, smoothing_km)
    aerosol = len(tables.absorbers)
    profiled = np.r_[: len(settings.gases), aerosol]
    fit = partial(fit_spectra, max_iterations=settings.max_iterations, tolerance=settings.tolerance)

    fine_profiles, iterations = None, jnp.zeros(used.size, int)
    for number in range(1, settings.passes + 1):
        last = number == settings.passes
        spectra = build_spectra(
            recipe, tables, occultation, paths, correction.factor, fine_profiles
        )
        if number == 1:
            start = jax.vmap(first_guess)(spectra)
        covariance: Covariance = DiagonalCovariance(spectra.weight)
        if last and settings.covariance == "full":
            covariance = _full_covariance(recipe, occultation, paths, spectra, start)
        solution = fit(spectra, covariance, start)
        iterations += solution.iterations
        good = used & (solution.outcome == Outcome.CONVERGED.value)
        start = jnp.where(good[:, None], solution.state, start)
        if not last:
            fine_profiles = [
                inversion.to_fine
                @ (inversion.gain(paths, good) @ jnp.where(good, start[:, k], 0.0))
                for inversion, k in zip(inversions, profiled, strict=True)
            ]

    # The triplet is left out if the occultation ends above the tropopause, or has none.
    reaches = paths.levels.position[0] <= occultation.tropopause_km
    above_km = jnp.where(reaches, paths.levels.position - occultation.tropopause_km, jnp.inf)
    columns: Columns = jax.vmap(partial(refine, recipe), (0, 0, 0, None, 0))(
        spectra, covariance, solution, pixel_nm, above_km
    )
    good &= (jnp.isfinite(columns.value) & (columns.variance > 0)).all(axis=1)
    chi_square = solution.cost / ((spectra.weight > 0).sum(axis=1) - start.shape[1])
    variance = columns.variance
    if settings.scale_by_chi_square:
        variance *= jnp.maximum(chi_square, 1.0)[:, None]

    profiles = tuple(
        inversion.invert(
            paths,
            columns.value[:, k],
            jnp.diag(variance[:, k]) + (k == aerosol) * correction.grey_covariance,
            good,
        )
        for inversion, k in zip(inversions, profiled, strict=True)
    )
    leaked_cm2 = jnp.where(good, columns.aerosol_leak * columns.value[:, aerosol], 0.0)
    return Retrieval(
        profiles=profiles,
        columns=columns.value,
        column_variance=variance.at[:, aerosol].add(jnp.diag(correction.grey_covariance)),
        good=good,
        reduced_chi_square=chi_square,
        iterations=iterations,
        triplet_share=columns.triplet_share,
        triplet_bias_cm3=inversions[settings.gases.index("O3")].gain(paths, good) @ leaked_cm2,
        scintillation_corrected=correction.applied,
        obliquity_deg=_obliquity_deg(occultation, paths),
        fitted=columns.model,
    )
