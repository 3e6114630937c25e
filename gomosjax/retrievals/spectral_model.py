"""The model of an occultation's spectra and of their errors, which every recipe fits."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.interpolation import linear_weights
from gomosjax.inversion.covariance import (
    CorrelatedCovariance,
    Covariance,
    DampedWave,
)
from gomosjax.models.refraction import colour_weights
from gomosjax.models.scintillation import speckle
from gomosjax.optics.air import rayleigh_cross_section_cm2
from gomosjax.retrievals.inputs import Occultation, Tables
from gomosjax.retrievals.paths import Paths
from gomosjax.retrievals.recipe import Recipe, Spectral
from gomosjax.retrievals.spectral import Spectrum
from gomosjax.retrievals.vertical import fine_shape

_WIDEST_SPREAD = 36.0  # of squared optical depth within one pixel; beyond it the pixel is black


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
        ozone = recipe.spectral.gases.index("O3")
        ozone_depth = cross_sections[ozone] * (paths.mean_cm[1] @ fine_profiles[ozone])[:, None]
        in_slit = tables.read(tables.ozone_slit_variance[:, None], wavelength_nm)[..., 0]
        # The mean of exp(-depth) over an even spread d of depths is exp(-mean) sinh(d/2) / (d/2).
        half2 = jnp.minimum(sweep**2 + 12 * in_slit * ozone_depth**2, _WIDEST_SPREAD) / 4
        known *= 1 + half2 / 6 * (1 + half2 / 20 * (1 + half2 / 42 * (1 + half2 / 72)))
    measured, weight = jnp.asarray(occultation.transmission), jnp.asarray(occultation.weight)
    return Spectrum(measured, weight, known * jnp.exp(-depth), basis)


def full_covariance(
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
