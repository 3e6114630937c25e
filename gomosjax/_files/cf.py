"""CF's attributes, and the discovery metadata of the CCI's data standard under our own name."""

import uuid
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_RATIO, OZONE_TOTAL

_MOLES = "mole_concentration_of_ozone_in_air"
_STANDARD_NAMES = {
    **{name: name for name in ("time", "latitude", "longitude", "altitude", _MOLES)},
    **dict.fromkeys(("pressure", "air_pressure"), "air_pressure"),
    **dict.fromkeys(("temperature", "air_temperature"), "air_temperature"),
    **dict.fromkeys((OZONE_COLUMN, OZONE_TOTAL), "atmosphere_mole_content_of_ozone"),
    "ozone_concentration": _MOLES,
    "O3_number_density": "number_concentration_of_ozone_molecules_in_air",
    OZONE_RATIO: "mole_fraction_of_ozone_in_air",
}
_AXES = {"time": "T", "latitude": "Y", "longitude": "X"}
_UPWARD = {"altitude": "up", "pressure": "down", "air_pressure": "down"}
_CF_UNITS = {"molec/cm3": "cm-3", "degree_north": "degrees_north", "degree_east": "degrees_east"}
_YOURS = ("institution", "creator_name", "creator_url", "creator_email", "license", "project")


def _attributes(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    variable = dataset.variables[name]
    if name.endswith("_bounds"):
        return {}
    attrs = dict(variable.attrs)
    attrs.setdefault("long_name", attrs.get("description", name))
    if "units" in attrs:
        attrs["units"] = _CF_UNITS.get(attrs["units"], attrs["units"]) or "1"
    base = name.removesuffix("_standard_error").removesuffix("_uncertainty")
    is_layer = base == OZONE_COLUMN and bool(set(_UPWARD) & set(variable.dims))
    if base in _STANDARD_NAMES and not is_layer:
        attrs["standard_name"] = _STANDARD_NAMES[base] + " standard_error" * (base != name)
    if name == "time":
        attrs["calendar"] = "standard"
    if name in _UPWARD and (name == "altitude" or variable.dims == (name,)):
        attrs["positive"] = _UPWARD[name]
    if variable.dims == (name,) and (name in _AXES or name in _UPWARD):
        attrs["axis"] = _AXES.get(name, "Z")
    if f"{name}_bounds" in dataset:
        attrs["bounds"] = f"{name}_bounds"
    labels = [
        str(other)
        for other, coordinate in dataset.coords.items()
        if other not in dataset.dims and set(coordinate.dims) <= set(variable.dims)
    ]
    if labels and name not in dataset.coords:
        attrs["coordinates"] = " ".join(labels)
    return attrs


def _coverage(dataset: xr.Dataset) -> dict[str, Any]:
    def extent(name: str) -> np.ndarray:
        values = dataset.get(f"{name}_bounds", dataset[name]).values
        return np.array([np.nanmin(values), np.nanmax(values)])

    start, end = extent("time").astype("datetime64[s]")
    attrs: dict[str, Any] = {
        "time_coverage_start": f"{start.item():%Y%m%dT%H%M%SZ}",
        "time_coverage_end": f"{end.item():%Y%m%dT%H%M%SZ}",
        "time_coverage_duration": f"PT{(end - start).astype(int)}S",
    }
    extents = {"lat": extent("latitude"), "lon": np.array([-180.0, 180.0])}
    if "longitude" in dataset:
        extents["lon"] = extent("longitude")
    for name in set(_UPWARD) & set(dataset.dims):
        extents["vertical"] = extent(name)
        attrs["geospatial_vertical_units"] = dataset[name].attrs["units"]
    for key, (least, most) in extents.items():
        attrs |= {f"geospatial_{key}_min": least, f"geospatial_{key}_max": most}
    return attrs | {"geospatial_lat_units": "degrees_north", "geospatial_lon_units": "degrees_east"}


def with_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Who made it is not ours to say: those attributes are the dataset's own, or `not stated`."""
    now, maker = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}", f"gomosjax {version('gomosjax')}"
    title = str(dataset.attrs.get("title", "Ozone record"))
    defaults = dict.fromkeys((*_YOURS, "platform", "sensor"), "not stated") | {
        "title": title,
        "summary": f"{title}, made with {maker}.",
        "comment": "It follows the layout of ESA's Ozone CCI, and is no product of that project.",
        "references": "The manual of gomosjax; the Ozone CCI ATBD, issue 2.1",
        "source": maker,
        "history": f"{now} made with {maker}",
        "keywords": "EARTH SCIENCE > ATMOSPHERE > ATMOSPHERIC CHEMISTRY",
        "keywords_vocabulary": "GCMD Science Keywords",
        "naming_authority": "gomosjax",
        "product_version": version("gomosjax"),
        "cdm_data_type": "Grid",
        "spatial_resolution": "that of single profiles",
        gridded.PERIOD: "irregular",
    }
    identity = str(uuid.uuid4())
    fresh = {"Conventions": "CF-1.8", "id": identity, "tracking_id": identity, "date_created": now}
    fresh["standard_name_vocabulary"] = "CF Standard Name Table"
    described = dataset.copy()
    for name, variable in described.variables.items():
        variable.attrs = _attributes(dataset, str(name))
    described.attrs = defaults | dataset.attrs | fresh | _coverage(dataset)
    return described


def record_with_cf(record: xr.Dataset) -> xr.Dataset:
    starts = record.time.values.astype(gridded.TIME_TYPES[record.attrs[gridded.PERIOD]])
    bounds = np.stack([starts, starts + 1], axis=1).astype("datetime64[ns]")
    record = record.reset_coords([name for name in record.coords if str(name).endswith("_bounds")])
    record["time_bounds"] = ("time", gridded.BOUNDS_DIMENSION), bounds
    if "sensor" in record.coords:
        names = record.sensor.variable.to_base_variable()
        record = record.drop_vars("sensor").assign_coords(sensor_name=names)
    axes = [axis for axis in ("latitude", "longitude") if record.sizes.get(axis, 0) > 1]
    steps = [f"{np.diff(record[axis]).min():g} degrees of {axis}" for axis in axes]
    return with_cf(record.assign_attrs(spatial_resolution=" by ".join(steps) or "one cell"))


def record_for_harp(record: xr.Dataset) -> xr.Dataset:
    for axis in {"altitude", "pressure"} & set(record.dims):
        record = record.swap_dims({axis: "vertical"})
    if "sensor" in record.coords:
        record = record.drop_indexes("sensor").rename_vars(sensor="sensor_name")
    record = record.drop_indexes("time").rename_vars(time="datetime_start")
    order = ("time", "latitude", "longitude", "vertical")
    return record.transpose(*order, ..., missing_dims="ignore")
