"""The images of a limb dataset, screened and made ready."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import IntFlag
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import needs
from gomosjax._files.conventions import (
    NORMALISED,
    Status,
    integers_of,
    limb_radiance_name,
    limb_radiance_units,
    rows_of,
    values_in,
)
from gomosjax._files.places import Places
from gomosjax.limb import vectors
from gomosjax.limb.air import MODES
from gomosjax.limb.inputs import AerosolMeasured, Image
from gomosjax.limb.optics import LEVEL_KM, Profiles, Spectroscopy
from gomosjax.limb.paths import Sight
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.weighting_functions import View
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K, modelled_background
from gomosjax.physics.atmosphere.tropopause import tropopause_altitude_km
from gomosjax.physics.spectroscopy.cross_sections import CrossSection

MOST_RAYS = 128
_RAYS_KM, _AEROSOL_TOP_KM, _CLOUDS_KM, _LEAST_VALUES = (5.0, 69.0), 42.0, (10.0, 25.0), 20
_MOST_PER_SR, _MOST_NORMALISED = 100.0, 1e30  # anything more is a fill


class Fallback(IntFlag):
    """What the input lacked."""

    AIR = 1
    CLOUD_WAVELENGTHS = 2
    ABSOLUTE_RADIANCE = 4


class Prepared(NamedTuple):
    number: int
    place: Places
    solar_zenith_deg: float
    sensor_azimuth_deg: float
    status: Status
    input_flags: int = 0
    image: Image | None = None
    profiles: Profiles | None = None
    fallback: int = 0
    cloud_km: float = np.nan
    range_km: tuple[float, float] = (np.nan, np.nan)
    """Of the rays that are fitted."""


def _profiles(place: Places, air: np.ndarray) -> tuple[Profiles, bool]:
    """The file's air, continued by NRLMSISE-00; and whether that is all there is."""
    time, north, east = place.single()
    model = Profiles.typical(modelled_background(time, north, east), time, north)
    km, pa, kelvin = air[
        :, np.isfinite(air).all(axis=0) & (air[1] > 0) & (air[2] > 100) & (air[2] < 400)
    ]
    km, first = np.unique(km, return_index=True)
    cm3 = (pa / (BOLTZMANN_PA_CM3_PER_K * kelvin))[first]
    excess = np.log(cm3) - np.interp(km, LEVEL_KM, np.log(model.air_cm3))
    if km.size < 10 or km[0] > 15 or km[-1] < 40 or np.abs(excess).max() > 1:
        return model, True
    factor = np.exp(np.interp(LEVEL_KM, km, excess))
    warmer_k = np.interp(LEVEL_KM, km, kelvin[first] - np.interp(km, LEVEL_KM, model.temperature_k))
    return Profiles(
        factor * model.air_cm3,
        model.temperature_k + warmer_k,
        factor * model.ozone_cm3,
        model.aerosol_per_km,
    ), False


def cloud_top_km(km: np.ndarray, blue: np.ndarray, red: np.ndarray, per_km: float) -> float:
    """Where the logarithm of the redder radiance starts to grow the faster downward."""
    cloudy = (np.diff(blue - red) / np.diff(km) > per_km) & (km[:-1] < _CLOUDS_KM[1])
    return float(km[:-1][cloudy].max()) if cloudy.any() else np.nan


class Images:
    """Raises an `InputError` if the dataset cannot be used at all."""

    def __init__(
        self,
        dataset: xr.Dataset,
        recipe: LimbRecipe,
        tables: Mapping[str, CrossSection],
        known: dict[bytes, Spectroscopy] | None = None,
    ) -> None:
        """`known` keeps the cross sections at the last wavelengths, for the orbit's next piece."""
        needs.require(dataset, needs.LIMB)
        self._name = name = str(limb_radiance_name(dataset))
        if set(dataset[name].dims) != {"time", "vertical", "spectral"}:
            raise InputError(f"{name} must lie on time, vertical and spectral")
        self._normalised = name == NORMALISED
        if self._normalised and recipe.segments:
            # The segments that are not normalised give the albedo by their absolute level.
            kept = tuple(each for each in recipe.segments if each.normalisation_km is not None)
            if not kept:
                raise InputError(f"{name} needs a recipe whose segments are normalised")
            recipe = replace(recipe, segments=kept)
        self.recipe, self._dataset = recipe, dataset.transpose("time", "vertical", ...)
        self._flags = integers_of(dataset, "validity", np.zeros(dataset.sizes["time"], int))
        nm = rows_of(self._dataset, "wavelength", "nm", "spectral")
        if not np.allclose(nm, nm[0], atol=1e-3, equal_nan=True):
            raise InputError("its wavelengths must be the same in all images")
        # An empty channel must not be chosen over its neighbour.
        nm = np.where((self._dataset[name].values > 0).any(axis=(0, 1)), nm, np.nan)
        self._ozone = vectors.chosen_wavelengths(recipe, nm[0])
        self._aerosol = vectors.needed(nm[0], recipe.aerosol.wavelength_nm)
        self._cloud = [vectors.nearest(nm[0], each) for each in recipe.aerosol.cloud_nm]
        known = {} if known is None else known
        wanted = [nm[0][index] for index in (self._ozone, [self._aerosol])]
        self._spectroscopy = [
            known.get(each.tobytes()) or Spectroscopy(recipe, tables, each) for each in wanted
        ]
        known.clear()
        known.update(zip((each.tobytes() for each in wanted), self._spectroscopy, strict=True))
        self._places, self._km = (
            Places.of(dataset),
            rows_of(self._dataset, "altitude", "km", "vertical"),
        )
        most = int(((self._km >= _RAYS_KM[0]) & (self._km < _RAYS_KM[1])).sum(axis=1).max())
        if most > MOST_RAYS:
            raise InputError(f"an image has {most} tangent heights; the limit is {MOST_RAYS}")
        self._padded_rays = most + -most % 16
        names = ("solar_zenith_angle", "solar_azimuth_angle", "sensor_azimuth_angle")
        self._angles = np.transpose([rows_of(dataset, name, "degree") for name in names])
        self._air = np.empty((len(nm), 3, 0))
        if "background_pressure" in dataset:
            air = (("altitude", "km"), ("pressure", "Pa"), ("temperature", "K"))
            self._air = np.stack(
                [rows_of(self._dataset, f"background_{n}", u, "background_level") for n, u in air],
                1,
            )

    def __iter__(self) -> Iterator[Prepared]:
        return map(self.prepare, range(len(self._km)))

    def _spectra(self, number: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row = self._dataset.isel(time=number, vertical=rays)
        name, units = self._name, limb_radiance_units(self._name)
        radiance = values_in(row, name, units)
        most = _MOST_NORMALISED if self._normalised else _MOST_PER_SR
        radiance = np.where((radiance > 0) & (radiance < most), radiance, np.nan)
        sigma = np.full(radiance.shape, self.recipe.instrument.relative_noise)
        if f"{name}_uncertainty" in row:
            stated = values_in(row, f"{name}_uncertainty", units) / radiance
            sigma = np.where(stated > 0, stated, sigma)
        return np.log(radiance), sigma

    def prepare(self, number: int) -> Prepared:
        recipe, place, km = self.recipe, self._places.take(np.array(number)), self._km[number]
        zenith, solar, sensor = self._angles[number]
        start = Prepared(
            number, place, zenith, sensor, Status.BAD_GEOLOCATION_OR_FLAG, int(self._flags[number])
        )
        rays = np.flatnonzero((km >= _RAYS_KM[0]) & (km < _RAYS_KM[1]))
        rays = rays[np.unique(km[rays], return_index=True)[1]]
        if not (
            np.isfinite(place.seconds)
            and zenith >= 0
            and abs(solar) + abs(sensor) <= 720
            and rays.size > 5
        ):
            return start
        if zenith > recipe.most_solar_zenith_deg:
            return start._replace(status=Status.NIGHT)
        km, (logs, sigma) = km[rays], self._spectra(number, rays)
        profiles, modelled = _profiles(place, self._air[number])
        cloud_km, pair = np.nan, logs[:, [n for n in self._cloud if n is not None]].T
        low = (km > _CLOUDS_KM[0]) & (km < _CLOUDS_KM[1])
        searched = len(pair) == 2 and bool(np.isfinite(pair[:, low]).all())
        if len(pair) == 2:
            cloud_km = cloud_top_km(km, pair[0], pair[1], recipe.aerosol.cloud_threshold_per_km)
        floor_km = cloud_km + 1.5  # the field of view reaches that far
        if recipe.ozone.from_tropopause:
            floor_km = np.fmax(floor_km, tropopause_altitude_km(LEVEL_KM, profiles.temperature_k))
        logs[km < floor_km] = np.nan
        # Padding lies above the field of view of any real ray.
        extra = self._padded_rays - km.size
        km = np.r_[km, np.linspace(80, 95, extra)]
        logs, sigma = (
            np.pad(v, ((0, extra), (0, 0)), constant_values=np.nan) for v in (logs, sigma)
        )
        nm = self._spectroscopy[0].nm
        fits_air = bool(recipe.air and modelled)
        measured, shifts, values, fitted = vectors.measurement(
            recipe, km, nm, logs[:, self._ozone], sigma[:, self._ozone], fits_air
        )
        seen = np.isfinite(logs[:, self._aerosol]) & (km <= _AEROSOL_TOP_KM) & (km > km[0] + 1)
        if values < _LEAST_VALUES or seen.sum() < 5:
            return start._replace(status=Status.TOO_FEW_MEASUREMENTS)
        sight = Sight(km, zenith, sensor - solar)
        image = Image(
            view=View.of(sight, profiles, recipe.instrument.field_of_view_km),
            optics=self._spectroscopy[0].optics(profiles),
            measured=measured,
            aerosol_optics=self._spectroscopy[1].optics(profiles),
            aerosol_measured=AerosolMeasured(
                np.nan_to_num(logs[:, self._aerosol]),
                np.where(seen, sigma[:, self._aerosol], 1.0),
                seen,
            ),
            shifts=shifts,
            normalised=np.bool(self._normalised),
            air_modes_used=np.ones(MODES if fits_air else 0),
            temperature_k=profiles.temperature_k,
            ozone_cm3=profiles.ozone_cm3,
            independent_values=np.float64(values),
        )
        return start._replace(
            status=Status.OK,
            image=image,
            profiles=profiles,
            fallback=Fallback.AIR * modelled
            | Fallback.CLOUD_WAVELENGTHS * (not searched)
            | Fallback.ABSOLUTE_RADIANCE * self._normalised,
            cloud_km=cloud_km,
            range_km=(km[fitted].min(), km[fitted].max()),
        )
