"""The model of an occultation's spectra and of their errors, which every recipe fits."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.interpolation import linear_weights
from gomosjax._base.xla_hints import stored, weighted_sum
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import OccultationRecipe, Spectral
from gomosjax.occultation.scintillation import (
    IsotropicScintillation,
    Scintillation,
    isotropic_scintillation,
)
from gomosjax.occultation.spectral_inversion import Spectrum
from gomosjax.occultation.vertical_inversion import fine_shape
from gomosjax.oe.implicit_covariances import (
    CorrelatedCovariance,
    DampedWave,
)
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.physics.rays.refraction import colour_weights
from gomosjax.physics.spectroscopy.air import rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.rough_shapes import cold_ozone_loss, rough_o4_cm5

_LEAST_KNOWN_DEPTH = -50.0
_WARMING_K = 4.0  # either way; it rounds the kinks at the temperatures of a table
_WIDEST_SPREAD = 36.0  # of squared optical depth within one pixel; beyond it the pixel is black


def aerosol_basis(
    settings: Spectral, pixel_nm: Float[Array, " pixel"]
) -> Float[Array, "term pixel"]:
    """Powers of a variable that is zero at 500 nm, so that the first term is the depth there."""
    ratio = pixel_nm / AEROSOL_REFERENCE_NM
    variable = (ratio if settings.aerosol_variable == "wavelength" else 1 / ratio) - 1
    return jnp.stack([variable**power for power in range(settings.aerosol_degree + 1)])


class _Profiled(NamedTuple):
    """What the profiles of the previous pass put along a ray. The last species is air."""

    colour_columns: Float[Array, " *ray species colour"]
    """Less the column at 500 nm, which is the fitted one; other colours pass higher or lower."""
    sweep: Float[Array, " *ray species"]
    """The change of each column during the exposure."""
    ozone_column: Float[Array, " *ray"]


class Ray(NamedTuple):
    """All that one spectrum and its model are made from."""

    transmission: Float[Array, " *ray pixel"]
    weight: Float[Array, " *ray pixel"]
    shift_nm: Float[Array, " *ray pixel"]
    scintillation: Float[Array, " *ray pixel"]
    temperature_shares: tuple[Float[Array, " *ray _"], ...]
    """Of each absorber's column, among the temperatures of its table."""
    shares_per_kelvin: tuple[Float[Array, " *ray _"], ...]
    """How those change if all the air is warmer."""
    air_column: Float[Array, " *ray colour"]
    dilution: Float[Array, " *ray colour"]
    profiled: _Profiled | None


def describe_rays(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    scintillation: Float[Array, "ray pixel"],
    fine_profiles: list[Float[Array, " fine"]] | None,
) -> Ray:
    """Every ray, given the profiles of the previous pass if there was one."""
    gases = (fine_profiles or [fine_shape(species, paths) for species in recipe.profiled])[:-1]
    air_cm3, shares, per_kelvin, profiled = paths.air_density_cm3, [], [], None
    for index, absorber in enumerate(tables.absorbers):
        # Noise makes densities negative. The floor keeps every weight positive.
        density = jnp.maximum(gases[index], 1e-30 * air_cm3) if index < len(gases) else air_cm3
        nodes = linear_weights(paths.temperature_k, absorber.temperature_k)
        parts = paths.mean_cm[1] @ (density[:, None] * nodes)
        colder, warmer = (
            linear_weights(paths.temperature_k + change, absorber.temperature_k)
            for change in (-_WARMING_K, _WARMING_K)
        )
        change = paths.mean_cm[1] @ (density[:, None] * (warmer - colder)) / (2 * _WARMING_K)
        shares.append(parts / parts.sum(axis=1, keepdims=True))
        per_kelvin.append(change / parts.sum(axis=1, keepdims=True))
    if fine_profiles is not None:
        columns = jnp.stack([(paths.mean_cm @ fine).T for fine in fine_profiles], axis=1)
        profiled = _Profiled(
            columns - columns[..., 1:2],
            jnp.stack([paths.sweep_cm @ fine for fine in (*fine_profiles, air_cm3)], axis=1),
            columns[:, recipe.spectral.gases.index("O3"), 1],
        )
    return Ray(
        jnp.asarray(occultation.transmission),
        jnp.asarray(occultation.weight),
        jnp.asarray(occultation.shift_nm),
        scintillation,
        tuple(shares),
        tuple(per_kelvin),
        (paths.mean_cm @ air_cm3).T,
        paths.rays.dilution.T,
        profiled,
    )


class Pixels(NamedTuple):
    """What all rays share. Make it with `of`."""

    nominal_nm: Float[Array, " pixel"]
    colours: Float[Array, "colour pixel"]
    rayleigh_cm2: Float[Array, " pixel"]
    rayleigh_slope: Float[Array, " pixel"]
    aerosol: Float[Array, "term pixel"]
    cross_sections: tuple[Float[Array, "_ pixel"], ...] | None = None
    """At each temperature of each absorber, if all rays share one wavelength shift."""

    @classmethod
    def of(cls, settings: Spectral, occultation: Occultation) -> "Pixels":
        nm = jnp.asarray(occultation.pixel_nm)
        rayleigh_cm2, slope = jax.jvp(rayleigh_cross_section_cm2, (nm,), (jnp.ones_like(nm),))
        return cls(nm, colour_weights(nm), rayleigh_cm2, slope, aerosol_basis(settings, nm))

    def with_mean_shift(self, tables: Tables, occultation: Occultation) -> "Pixels":
        """For a rough fit. Reading the tables anew for each ray is a third of its work."""
        usable = jnp.where(jnp.asarray(occultation.weight) > 0, 1.0, 0.0)
        rays = jnp.asarray(occultation.used, float)
        shift_nm = rays @ (usable * occultation.shift_nm) / jnp.maximum(rays @ usable, 1.0)
        read = jax.vmap(tables.read, (1, None, None))
        at_pixels = tuple(
            read(absorber.values[..., None], jnp.ones(1), self.nominal_nm + shift_nm)
            for absorber in tables.absorbers
        )
        return self._replace(cross_sections=at_pixels)

    def spectrum(self, settings: Spectral, tables: Tables, ray: Ray) -> Spectrum:
        """The measurement and the model of one ray."""
        wavelength_nm = self.nominal_nm + ray.shift_nm
        cross_sections = [
            stored(tables.read(absorber.values, ray.temperature_shares[index], wavelength_nm))
            if self.cross_sections is None
            else weighted_sum(ray.temperature_shares[index], self.cross_sections[index])
            for index, absorber in enumerate(tables.absorbers)
        ]
        basis = jnp.vstack([*cross_sections, self.aerosol])
        rayleigh_cm2 = self.rayleigh_cm2 + self.rayleigh_slope * ray.shift_nm
        depth = rayleigh_cm2 * weighted_sum(ray.air_column, self.colours)
        known = ray.scintillation * weighted_sum(ray.dilution, self.colours)
        if ray.profiled is not None:
            spectra = [*cross_sections[: len(settings.gases)], self.aerosol[0]]
            for columns, spectrum in zip(ray.profiled.colour_columns, spectra, strict=True):
                depth += spectrum * weighted_sum(columns, self.colours)
            sweep = weighted_sum(ray.profiled.sweep, [*spectra, rayleigh_cm2])
            ozone_depth = spectra[settings.gases.index("O3")] * ray.profiled.ozone_column
            in_slit = tables.read(tables.ozone_slit_variance[:, None], jnp.ones(1), wavelength_nm)
            in_slit = stored(in_slit)
            # An even spread d of depths multiplies the mean transmission by sinh(d/2) / (d/2).
            half2 = jnp.minimum(sweep**2 + 12 * in_slit * ozone_depth**2, _WIDEST_SPREAD) / 4
            known *= 1 + half2 / 6 * (1 + half2 / 20 * (1 + half2 / 42 * (1 + half2 / 72)))
            # A noisy profile can make the correction overflow, in pixels that are black anyway.
            depth = jnp.maximum(depth, _LEAST_KNOWN_DEPTH)
        return Spectrum(ray.transmission, ray.weight, known * jnp.exp(-depth), basis)


class Patterns(NamedTuple):
    """The optical depth that a unit of each of the `shared_errors` adds. Make it with `of`.

    They make small corrections, so all rays share the mean wavelength shift.
    """

    pixels: Pixels
    slopes: tuple[Float[Array, "_ pixel"], ...]
    """Of the cross sections, per nm."""
    ozone: int
    cold_ozone_cm2: Float[Array, " pixel"]
    o4: Float[Array, " pixel"]

    @classmethod
    def of(cls, pixels: Pixels, tables: Tables, occultation: Occultation) -> "Patterns":
        sloped = tuple(
            absorber._replace(values=jnp.gradient(absorber.values, tables.grid.step, axis=0))
            for absorber in tables.absorbers
        )
        slopes = pixels.with_mean_shift(replace(tables, absorbers=sloped), occultation)
        pixels, ozone = pixels.with_mean_shift(tables, occultation), tables.names.index("O3")
        assert pixels.cross_sections and slopes.cross_sections
        cold_cm2 = -cold_ozone_loss(pixels.nominal_nm) * pixels.cross_sections[ozone][-1]
        o4 = 1e46 * rough_o4_cm5(pixels.nominal_nm)
        if "O4" in tables.names:
            o4 *= pixels.cross_sections[tables.names.index("O4")][-1] == 0
        return cls(pixels, slopes.cross_sections, ozone, cold_cm2, o4)

    def of_ray(self, ray: Ray, columns: Float[Array, " unknown"]) -> Float[Array, "_ pixel"]:
        pixels, absorbers = self.pixels, columns[: len(self.slopes)]
        per_kelvin = map(weighted_sum, ray.shares_per_kelvin, pixels.cross_sections or ())
        per_nm = map(weighted_sum, ray.temperature_shares, self.slopes)
        return jnp.stack(
            [
                pixels.rayleigh_cm2,
                weighted_sum(absorbers, per_kelvin),
                columns[self.ozone] * self.cold_ozone_cm2,
                self.o4,
                weighted_sum(absorbers, per_nm) + ray.air_column[1] * pixels.rayleigh_slope,
            ]
        )


def scintillation_of(
    recipe: OccultationRecipe, occultation: Occultation, paths: Paths, corrected: Array
) -> IsotropicScintillation:
    """`corrected` tells the rays to which the photometer was applied."""
    found = isotropic_scintillation(
        recipe.scintillation,
        recipe.instrument,
        paths.rays,
        paths.geometry,
        jnp.asarray(occultation.sideways_km_s),
        jnp.asarray(occultation.exposure_s),
        jnp.asarray(occultation.pixel_nm),
    )
    return found._replace(photometer_correlation=found.photometer_correlation * corrected[:, None])


def full_covariance(
    settings: Scintillation, statistics: IsotropicScintillation, spectrum: Spectrum, columns: Array
) -> CorrelatedCovariance:
    """Of the noise and the scintillation in one ray."""
    wave = DampedWave(settings.decay, settings.wavenumber, settings.sine_share)
    model, _ = spectrum.model_and_slope(columns)
    amplitude = model * statistics.residual(wave(statistics.position))
    return CorrelatedCovariance.factorise(spectrum.weight, amplitude, statistics.position, wave)
