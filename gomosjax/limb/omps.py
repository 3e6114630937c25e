"""OMPS-LP Level 1G, versions 2.5 and 2.6: the centre slit, with the air of its companion file."""

import re
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, OtherProductError
from gomosjax._files.conventions import SUN_NORMALISED, label, quantity
from gomosjax._files.netcdf import NETCDF_MAGIC, check_size, numbers_of, opened
from gomosjax._files.products import Wanted
from gomosjax.physics.atmosphere.geodesy import local_axes

_SLITS, _CENTRE, _FILL_BELOW = 3, 1, -998.0
_QUALITY = "SwathLevelQualityFlags"
_ROWS, _CUBE = ["time"], ["time", "vertical", "spectral"]


def is_omps(path: Path) -> bool:
    with opened(path) as file:
        return {"GRIDDED_DATA", "GEOLOCATION_DATA"} <= file.groups.keys()


def _centre(variable: netCDF4.Variable) -> np.ndarray:
    values = numbers_of(variable, np.s_[:, _CENTRE] if variable.ndim > 1 else ...).astype(float)
    return np.where(values > _FILL_BELOW, values, np.nan)


def _moment(text: str) -> np.datetime64:
    try:
        found = re.match(r"(19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?", text)
        return np.datetime64(found[0] if found else "NaT", "ns")
    except ValueError:
        return np.datetime64("NaT", "ns")


def _times(group: netCDF4.Group) -> np.ndarray:
    if "DateTimeUTC" in group.variables:
        group["DateTimeUTC"].set_auto_chartostring(False)
        texts = [np.asarray(row).astype("S").tobytes() for row in group["DateTimeUTC"][:]]
        return np.array([_moment(text.decode("ascii", "replace")) for text in texts])
    days = [f"{day:08.0f}" for day in _centre(group["Date"])]
    start = np.array([_moment(f"{day[:4]}-{day[4:6]}-{day[6:]}T00:00:00") for day in days])
    seconds = _centre(group["Time"])
    ms = np.round(1e3 * np.nan_to_num(seconds)).astype("timedelta64[ms]")
    return np.where(np.isfinite(seconds), start + ms, np.datetime64("NaT", "ns"))


def _air(path: Path, count: int) -> dict[str, xr.Variable]:
    """From the `L1-ANC` file of the same orbit, if it lies beside this one."""
    orbit = re.search(r"_o\d+_", path.name)
    found = sorted(path.parent.glob(f"*L1-ANC*{orbit[0]}*.h5")) if orbit else []
    if not found:
        return {}
    try:
        with opened(found[-1]) as file:
            check_size(file)
            km = np.ravel(file["GEOLOCATION_DATA/Altitude"][:]).astype(float)
            hpa, kelvin = (
                _centre(file[f"GRIDDED_DATA/{name}"]) for name in ("Pressure", "Temperature")
            )
        if not hpa.shape == kelvin.shape == (count, km.size):
            raise InputError("it has other images or levels")
    except (InputError, LookupError) as error:
        raise InputError(f"its companion {found[-1].name}: {error}") from None
    dims = ["time", "background_level"]
    return {
        "background_altitude": quantity(dims[1:], km, "km", "of the air's levels"),
        "background_pressure": quantity(dims, hpa, "hPa", found[-1].name),
        "background_temperature": quantity(dims, kelvin, "K", found[-1].name),
    }


def _quality(file: netCDF4.Dataset, count: int) -> dict[str, xr.Variable]:
    """NASA's flags of each image, which are zero if all is well.

    They mark the South Atlantic Anomaly, the Moon or a planet in a slit, an eclipse and a wrong
    attitude. We have no source for their digits or bits, so they are passed on as they are.
    """
    groups = (group for group in file.groups.values() if _QUALITY in group.variables)
    if (group := next(groups, None)) is None:
        return {}
    variable = group[_QUALITY]
    variable.set_auto_mask(False)
    variable.set_auto_chartostring(False)
    stored = np.asarray(variable[:])
    if stored.dtype == "S1":  # text, with an axis of characters
        stored = netCDF4.chartostring(stored)
    stored = stored[:, _CENTRE] if stored.shape[1:] == (_SLITS,) else stored
    try:
        flags = stored.astype(float).reshape(count)
    except ValueError:
        raise InputError(f"its {_QUALITY} is not one number for each image") from None
    flags = np.where(np.abs(flags) < 2**31, flags, -1).astype(np.int32)
    return {"validity": label(_ROWS, flags, f"NASA's {_QUALITY}; 0 if good")}


def _images(file: netCDF4.Dataset) -> dict[str, xr.Variable]:
    data, where = file["GRIDDED_DATA"], file["GEOLOCATION_DATA"]
    name = "SunNormalizedRadiance" if "SunNormalizedRadiance" in data.variables else "Reflectance"
    radiance, nm = _centre(data[name]), 1e3 * _centre(data["WavelengthGrid"])
    if not 200 < np.nanmax(nm, initial=0) < 3000:
        raise InputError("its WavelengthGrid is not in micrometres")
    radiance = np.where(radiance > 0, radiance, np.nan).astype(np.float32)
    north, east = (_centre(where[f"{key}_35km"]) for key in ("Latitude", "Longitude"))
    craft = local_axes(*(_centre(where[f"Spacecraft{key}"]) for key in ("Latitude", "Longitude")))[
        2
    ]
    bearing = np.degrees(np.arctan2(*(local_axes(north, east)[:2] * craft).sum(axis=-1)))
    angles = {
        "latitude": north,
        "longitude": east,
        "solar_zenith_angle": _centre(where["SolarZenithAngle_35km"]),
        "solar_azimuth_angle": _centre(where["SolarAzimuth_35km"]),
        "sensor_azimuth_angle": bearing,
    }
    variables = {
        key: quantity(_ROWS, v, "degree", "at the 35 km tangent point") for key, v in angles.items()
    }
    if "SNR" in data.variables:
        ratio = _centre(data["SNR"])
        error = (radiance / np.where(ratio > 0, ratio, np.nan)).astype(np.float32)
        variables[f"{SUN_NORMALISED}_uncertainty"] = quantity(_CUBE, error, "1/sr", "from the SNR")
    return variables | {
        "datetime": label(_ROWS, _times(data), "UTC"),
        "wavelength": quantity(["spectral"], nm, "nm", "of the grid"),
        "altitude": quantity(_CUBE[:2], _centre(data["TangentHeight"]), "km", "tangent height"),
        SUN_NORMALISED: quantity(_CUBE, radiance, "1/sr", "radiance over irradiance"),
    }


def read_omps(path: Path) -> xr.Dataset:
    with opened(path) as file:
        if "WavelengthGrid" not in file["GRIDDED_DATA"].variables:
            raise OtherProductError("an OMPS-LP file without radiances")
        check_size(file)
        try:
            dataset = xr.Dataset(_images(file))
        except LookupError as error:
            raise InputError(f"not laid out as OMPS-LP Level 1G: {error}") from None
        dataset = dataset.assign(_quality(file, dataset.sizes["time"]))
    return dataset.assign(_air(path, dataset.sizes["time"]))


def read_if_omps(path: Path, start: bytes, _: Wanted) -> xr.Dataset | None:
    return read_omps(path) if start.startswith(NETCDF_MAGIC) and is_omps(path) else None
