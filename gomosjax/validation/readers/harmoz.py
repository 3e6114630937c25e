"""The Ozone CCI's harmonised limb profiles, on altitudes (HARMOZ_ALT) or pressures (HARMOZ_PRS)."""

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.cf import with_cf
from gomosjax._files.conventions import OZONE_DENSITY, label, quantity, values_in
from gomosjax._files.limits import without_fills
from gomosjax._files.netcdf import decode, read_attributes, row_blocks
from gomosjax._files.units import scale_between

GRIDS = {
    "harmoz-alt": np.arange(0.0, 111.0),
    "harmoz-prs": np.array([
        450, 400, 350, 300, 250, 200, 170, 150, 130, 115, 100, 90, 80, 70, 50, 40, 30, 20, 15, 10,
        7, 5, 4, 3, 2, 1.5, 1, 0.7, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.04, 0.03, 0.02,
        0.015, 0.01, 7e-3, 5e-3, 4e-3, 3e-3, 2e-3, 1.5e-3, 1e-3, 7e-4, 5e-4, 4e-4, 3e-4, 2e-4,
        1.5e-4, 1e-4,
    ]),
}  # fmt: skip
"""In km and in hPa."""
_MOLES = "mole_concentration_of_ozone_in_air"
_RESOLUTION = "vertical_resolution", "km"
# For each of our variables: our units, then its name and units in the two layouts.
_NAMES: dict[str, tuple[str, tuple[str, str], tuple[str, str]]] = {
    OZONE_DENSITY: ("molec/cm3", ("ozone_concentration", "mol m-3"), (_MOLES, "mol cm-3")),
    f"{OZONE_DENSITY}_uncertainty": (
        "molec/cm3",
        ("ozone_concentration_standard_error", "mol m-3"),
        (f"{_MOLES}_standard_error", "mol cm-3"),
    ),
    f"{OZONE_DENSITY}_vertical_resolution": ("m", _RESOLUTION, _RESOLUTION),
    "altitude": ("m", ("altitude", "km"), ("altitude", "km")),
    "pressure": ("hPa", ("pressure", "hPa"), ("air_pressure", "hPa")),
    "temperature": ("K", ("temperature", "K"), ("air_temperature", "K")),
}
_PLACE = {"latitude": "degree_north", "longitude": "degree_east"}
_PASSED_ON = ("orbit_index", "star_id", "star_magnitude", "star_temperature", "obliquity")


def is_harmoz(file: netCDF4.Dataset) -> bool:
    found = [file[name] for name in ("ozone_concentration", _MOLES) if name in file.variables]
    return bool(found) and found[0].ndim == 2


def read_harmoz(file: netCDF4.Dataset) -> xr.Dataset:
    attrs = read_attributes(file)
    if "time" not in file.variables or (time := decode(file["time"])).dtype.kind != "M":
        raise InputError("its time must have units like 'days since 1900-01-01'")
    (profile,), rows = time.dims, ["time"]
    variables = {"datetime": label(rows, time.values, "UTC")}

    def stored(name: str, units: str) -> xr.Variable:
        variable = decode(file[name])
        if "value_for_nodata" in attrs:
            variable = variable.where(variable != float(attrs["value_for_nodata"]))
        if name not in _PLACE:
            variable = variable.copy(data=without_fills(variable.values))
        return variable.copy(data=values_in(xr.Dataset({name: variable}), name, units))

    for name, units in _PLACE.items():
        values = stored(name, units).values
        variables[name] = quantity(rows, values - 360 * (values > 180), units, "of the profile")
    sensor = str(attrs.get("sensor", "HARMOZ"))[:100]
    variables["sensor_name"] = label(rows, np.full(time.size, sensor), "the instrument")
    for ours, (units, *theirs) in _NAMES.items():
        names = [name for name, _ in theirs] + ["temperature_ecmwf"] * (ours == "temperature")
        if name := next((name for name in names if name in file.variables), ""):
            variable = stored(name, units)
            variable = variable.set_dims({profile: time.size, **variable.sizes})
            if variable.ndim != 2:
                raise InputError(f"{name} must lie on the profiles and their levels")
            values = variable.transpose(profile, ...).values.copy()
            variables[ours] = quantity(["time", "vertical"], values, units, name)
    if not {"altitude", "pressure"} & variables.keys():
        raise InputError("it has neither altitudes nor pressures")
    return xr.Dataset(variables)


def in_harmoz_units(profiles: xr.Dataset, layout: str) -> xr.Dataset:
    """Of profiles that lie on that layout's grid, what it holds, but still under our names."""
    kept = [n for n in ("datetime", "sensor_name", *_PLACE, *_PASSED_ON) if n in profiles]
    rows = profiles[[name for name in kept if profiles[name].dims == ("time",)]]
    for ours, (units, *theirs) in _NAMES.items():
        if ours in profiles:
            wanted = theirs[layout != "harmoz-alt"][1]
            values = values_in(profiles, ours, units) * scale_between(units, wanted)
            rows[ours] = quantity(["time", "vertical"], values, wanted, ours)
    return rows


def as_harmoz(profiles: xr.Dataset, layout: str) -> xr.Dataset:
    """Rows from `in_harmoz_units`, in order of time, with its names and the CCI's metadata."""
    ozone = profiles.variables[OZONE_DENSITY]
    blocks = (np.isfinite(ozone[rows].values) for rows in row_blocks(ozone))
    by_row, by_level = zip(*((b.any(axis=1), b.any(axis=0)) for b in blocks), strict=True)
    rows, levels = np.flatnonzero(np.concatenate(by_row)), np.flatnonzero(np.any(by_level, axis=0))
    if not rows.size:
        raise InputError("no profile is left after screening; each needs a time and a place too")
    rows, levels = (
        rows[np.argsort(profiles.datetime.values[rows])],
        np.r_[levels[0] : levels[-1] + 1],
    )
    profiles, on_altitude = profiles.isel(time=rows, vertical=levels), layout == "harmoz-alt"
    # CF wants the values along a dimension of their own name to differ.
    profile = "time" if np.diff(profiles.datetime.values).all() else "profile"
    level = "altitude" if on_altitude else "air_pressure"
    coords = {
        "time": label([profile], profiles.datetime.values, "UTC", units="days since 1900-01-01"),
        level: quantity([level], GRIDS[layout][levels], "km" if on_altitude else "hPa", level),
    }
    for name, units in _PLACE.items():
        coords[name] = quantity([profile], values_in(profiles, name, units), units, name)
    variables = {}
    for ours, (_, *theirs) in _NAMES.items():
        name, units = theirs[not on_altitude]
        if ours in profiles and name != level:
            variables[name] = variable = profiles.variables[ours].copy(deep=False)
            variable.dims = profile, level
            variable.attrs = {"units": units, "description": name.replace("_", " ")}
    for name in _PASSED_ON:
        if name in profiles and profiles[name].dims == ("time",):
            variables[name] = xr.Variable([profile], profiles[name].values, profiles[name].attrs)
    names = profiles.get("sensor_name")
    attrs = profiles.attrs | {
        "title": f"Ozone profiles in the layout of {layout.upper().replace('-', '_')}",
        "key_variables": next(iter(variables)),
        "cdm_data_type": "Profile",
    }
    if names is not None:
        # Among the occultations of several sensors, GOMOS's are those without a name.
        unnamed = "GOMOS" if "star_id" in profiles else ""
        attrs["sensor"] = ", ".join(sorted({str(name) or unnamed for name in names.values}))
    elif "star_id" in profiles:
        attrs |= {"sensor": "GOMOS", "platform": "Envisat"}
    return with_cf(xr.Dataset(variables, coords, attrs))
