"""Made-up sondes, profiles, totals and records, and the checkers of their files."""

import subprocess

import numpy as np
import pytest
import xarray as xr

import gomosjax
from gomosjax._files import gridded

COLUMN, DENSITY, RATIO = "O3_column_number_density", "O3_number_density", "O3_volume_mixing_ratio"
START = np.datetime64("2007-01-25T23:00", "ns")
SCALE_KM = 7.0
KELVIN = SCALE_KM * 9806.65 / 287.058  # so that the air is hydrostatic
LAYERS_HPA = np.array([1000, 700, 450, 250, 120, 70, 40, 25, 14, 8, 4, 2, 0.7, 0.1])


def partial_pressure_mpa(km):
    return 1 + 14 * np.exp(-(((km - 22) / 8) ** 2))


def woudc_text(top_km=34.0, latitude=45.0, longitude=0.0, time="23:15:00", step_km=0.1):
    km = np.arange(0, top_km + 1e-9, step_km)
    rows = zip(1000 * np.exp(-km / SCALE_KM), partial_pressure_mpa(km), 1e3 * km, strict=True)
    return (
        "* Made up\n#CONTENT\nClass,Category,Level,Form\nWOUDC,OzoneSonde,1.0,1\n"
        "#PLATFORM\nType,ID,Name,Country\nSTN,999,Île Nulle,FRA\n"
        "#INSTRUMENT\nName,Model,Number\nECC,6A,1\n"
        f"#LOCATION\nLatitude,Longitude,Height\n{latitude},{longitude},0\n"
        f"#TIMESTAMP\nUTCOffset,Date,Time\n+00:00:00,2007-01-25,{time}\n"
        "#PROFILE\nPressure,O3PartialPressure,Temperature,GPHeight,RelativeHumidity\n"
    ) + "".join(f"{hpa:.4f},{mpa:.4f},{KELVIN - 273.15:.3f},{m:.0f}\n" for hpa, mpa, m in rows)


def sonde(folder, name="sonde.csv", **settings):
    (folder / name).write_text(woudc_text(**settings), encoding="utf-8")
    return gomosjax.read(folder / name)


def rows(latitude=45.0, longitude=0.0, time=START, **variables):
    """Each variable is (values, units); its first axis is time."""
    count = np.broadcast(latitude, longitude, time).size
    count = max([count, *(len(values) for values, _ in variables.values())])
    dataset = xr.Dataset(
        {
            "datetime": ("time", np.broadcast_to(time, count).astype("datetime64[ns]")),
            "latitude": ("time", np.broadcast_to(latitude, count) + 0.0, {"units": "degree_north"}),
            "longitude": (
                "time",
                np.broadcast_to(longitude, count) + 0.0,
                {"units": "degree_east"},
            ),
        }
    )
    for name, (values, units) in variables.items():
        values = np.broadcast_to(values, (count, *np.shape(values)[1:])) + 0.0
        last = "independent_2" if name.endswith("bounds") else "vertical_2"
        dataset[name] = ("time", "vertical", last)[: values.ndim], values, {"units": units}
    return dataset


def layered(du, hpa=LAYERS_HPA, place=(), **kin):
    """Layer columns; `kin` holds arrays by suffix, such as avk."""
    variables = {COLUMN: (np.atleast_2d(du), "DU")}
    for suffix, values in kin.items():
        units = "1" if suffix == "avk" else "DU2" if "covariance" in suffix else "DU"
        variables[f"{COLUMN}_{suffix}"] = np.asarray(values)[None], units
    return rows(*place, pressure_bounds=(np.c_[hpa[:-1], hpa[1:]][None], "hPa"), **variables)


def true_columns_du(hpa=LAYERS_HPA):
    km = np.linspace(*(SCALE_KM * np.log(1000 / hpa[s]) for s in (np.s_[:-1], np.s_[1:])), 2001)
    return 7.891 * np.trapezoid(partial_pressure_mpa(km), km / SCALE_KM, axis=0)


def record(values, start="2000-01", error=None, count=None, daily=False, name=COLUMN, hpa=None):
    """On time, any layers, latitude and any longitude."""
    period, shape = gridded.DAILY if daily else gridded.MONTHLY, list(values.shape[1:])
    axes = {} if hpa is None else gridded.cells("pressure", hpa[: shape.pop(0) + 1])
    for axis, half, size in zip(("latitude", "longitude"), (90, 180), shape, strict=False):
        axes |= gridded.cells(axis, np.linspace(-half, half, size + 1))
    time = np.datetime64(start).astype(gridded.TIME_TYPES[period]) + np.arange(len(values))
    result = gridded.empty_record(time, period, name, axes)
    dims = gridded.dimensions(result)
    result[name] = dims, values, {"units": "DU"}
    if error is not None:
        result[f"{name}_uncertainty"] = dims, error + 0 * values, {"units": "DU"}
    if count is not None:
        result["count"] = dims, np.broadcast_to(count, values.shape).astype(np.int32)
    return result


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


def harp(dataset, folder, operations):
    gomosjax.write(dataset, folder / "for-harp.nc", to="harp")
    command = ["harpconvert", "-a", operations, folder / "for-harp.nc", folder / "by-harp.nc"]
    subprocess.run(command, check=True)
    return gomosjax.read(folder / "by-harp.nc")


def cf_complaints(path):
    """All that the IOOS checker finds against CF 1.8, at any priority."""
    suite = pytest.importorskip(
        "compliance_checker.suite", reason="needs the dev extra"
    ).CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as file:
        groups, errors = suite.run_all(file, ["cf:1.8"])["cf:1.8"]

    def messages(results):
        for result in results:
            if result.value[0] != result.value[1]:
                yield from [*result.msgs, *messages(result.children or [])] or [result.name]

    return [*errors, *messages(groups)]
