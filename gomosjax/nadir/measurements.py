"""The ground pixels of a dataset in HARP's form, in our units. What is missing is NaN."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import needs
from gomosjax._files.conventions import (
    IRRADIANCE,
    RADIANCE,
    RADIANCE_UNITS,
    SUN_NORMALISED,
    integers_of,
    rows_of,
    spectrum_name,
)
from gomosjax._files.places import Places, Region, corners_of
from gomosjax._files.times import to_seconds
from gomosjax.nadir.angles import ground_angles
from gomosjax.nadir.instrument import Spectrometer
from gomosjax.nadir.overlaps import without_overlaps
from gomosjax.nadir.tropomi import within
from gomosjax.physics.spectroscopy.air import air_to_vacuum_nm

MOST_CHANNELS = 16384
_RELATIVE_ERROR = "relative_uncertainty"
_TIMES = ("datetime", "datetime_start", "datetime_stop")
# By our name: the units, the range of a usable value, and what inputs call it.
_SCENE = {
    "surface_hpa": ("hPa", (250, 1100), ("surface_pressure",)),
    "albedo": ("1", (0, 1.5), ("surface_albedo",)),
    "cloud_fraction": ("1", (0, 1), ("cloud_fraction",)),
    "cloud_hpa": ("hPa", (50, 1100), ("cloud_top_pressure", "cloud_pressure")),
    "cloud_albedo": ("1", (0, 1.5), ("cloud_top_albedo", "cloud_albedo")),
}


_NO_CORNERS = np.full((2, 4), np.nan)


class Channels(NamedTuple):
    wavelength_nm: np.ndarray
    value: np.ndarray
    sigma: np.ndarray


class Measurement(NamedTuple):
    row: int
    number: int
    """Its place in the product that the dataset came from."""
    time: np.datetime64
    latitude_deg: float
    longitude_deg: float
    angles_deg: np.ndarray
    """As in `Angles`."""
    scene: dict[str, float]
    sounding: np.ndarray
    """Pressures in hPa and temperatures."""
    radiance: Channels
    """Or its ratio to the irradiance, if the input has only that."""
    subindex: int
    flagged: bool
    members: int = 1
    corners_deg: np.ndarray = _NO_CORNERS
    """The latitudes, then the longitudes."""
    noise_share: np.ndarray | float = 1.0
    """What co-adding leaves of one pixel's noise, in each channel."""
    azimuth_assumed: bool = False


def times_of(dataset: xr.Dataset) -> np.ndarray | None:
    for name in _TIMES:
        if name in dataset.variables:
            if dataset[name].dtype.kind != "M" or dataset[name].dims not in ((), ("time",)):
                raise InputError(
                    f"{name} must be on time, in units like 'seconds since 2000-01-01'"
                )
            return np.broadcast_to(dataset[name].values, dataset.sizes["time"])
    return None


def is_sun_normalised(dataset: xr.Dataset) -> bool:
    """Whether its only spectra are ratios of radiance to irradiance."""
    return SUN_NORMALISED in dataset and not spectrum_name(dataset, RADIANCE)


def channels_of(
    dataset: xr.Dataset, quantity: str, units: str, joins_nm: Sequence[float] = ()
) -> Channels:
    """With a row for each spectrum. Detectors that overlap are cut at `joins_nm`."""
    name = str(spectrum_name(dataset, quantity))
    if dataset.sizes.get("spectral", 0) > MOST_CHANNELS:
        raise InputError(
            f"it has {dataset.sizes['spectral']} channels; the limit is {MOST_CHANNELS}"
        )
    value = rows_of(dataset, name, units, "spectral")
    sigma: np.ndarray = np.broadcast_to(np.nan, value.shape)
    if _RELATIVE_ERROR in dataset and quantity != IRRADIANCE:
        sigma = np.abs(value) * rows_of(dataset, _RELATIVE_ERROR, "1", "spectral")
    for error in (f"{name}_uncertainty", f"{name}_uncertainty_random"):
        sigma = rows_of(dataset, error, units, "spectral") if error in dataset else sigma
    if name != quantity and np.mean(sigma > np.abs(value)) > np.mean(sigma < np.abs(value)):
        # HARP multiplies TROPOMI's signal by the ratio of signal to noise, instead of dividing.
        sigma = value**2 / np.where(sigma > 0, sigma, np.nan)
    wavelength_nm = without_overlaps(rows_of(dataset, "wavelength", "nm", "spectral"), joins_nm)
    medium = str(dataset.attrs.get("wavelength_medium", "vacuum")).lower()
    if medium not in ("air", "vacuum"):
        raise InputError(f"its wavelength_medium must be air or vacuum, not {medium!r}")
    return Channels(
        air_to_vacuum_nm(wavelength_nm) if medium == "air" else wavelength_nm, value, sigma
    )


def _scene(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    scene = {}
    for key, (units, (least, most), names) in _SCENE.items():
        name = next((name for name in names if name in dataset), None)
        values = rows_of(dataset, name, units) if name else np.full(dataset.sizes["time"], np.nan)
        scene[key] = np.where((values >= least) & (values <= most), values, np.nan)
    return scene


def measurements(
    dataset: xr.Dataset, instrument: Spectrometer, region: Region | None, first_row: int = 0
) -> Iterator[Measurement]:
    """Raises an `InputError` before the first one if the dataset cannot be used."""
    needs.require(dataset, needs.NADIR)
    count, times = dataset.sizes["time"], times_of(dataset)
    assert times is not None
    latitude_deg, longitude_deg = (rows_of(dataset, n, "degree") for n in ("latitude", "longitude"))
    places = Places(to_seconds(times), latitude_deg, longitude_deg, corners_of(dataset))
    angles, scene = ground_angles(dataset, places, instrument.angles_at_km), _scene(dataset)
    doubtful = angles.assumed & (not instrument.azimuth_points_to_sensor)
    kind = (SUN_NORMALISED, "1/sr") if is_sun_normalised(dataset) else (RADIANCE, RADIANCE_UNITS)
    radiance = channels_of(dataset, *kind, instrument.channel_joins_nm or ())
    sounding = np.empty((count, 2, 0))
    if "pressure" in dataset and "temperature" in dataset:
        levels = (("pressure", "hPa"), ("temperature", "K"))
        sounding = np.stack([rows_of(dataset, *level, "vertical") for level in levels], axis=1)
    numbers = integers_of(dataset, "index", first_row + np.arange(count))
    subindex = integers_of(dataset, "scan_subindex", np.full(count, -1))
    flagged = integers_of(dataset, "validity", np.zeros(count)) != 0
    return (
        Measurement(
            int(row),
            int(numbers[row]),
            times[row],
            latitude_deg[row],
            longitude_deg[row],
            angles.degrees[row],
            {key: values[row] for key, values in scene.items()},
            sounding[row],
            Channels._make(values[row] for values in radiance),
            int(subindex[row]),
            bool(flagged[row]),
            corners_deg=places.corners_deg[row],
            azimuth_assumed=bool(doubtful[row]),
        )
        for row in np.flatnonzero(within(region, latitude_deg, longitude_deg))
    )
