"""One known atmosphere, in the layout that HARP's own documentation gives each product."""

import csv
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
import ozone_support as known

# Debian's HARP knows fewer products than conda-forge's.
HARPCONVERT = os.environ.get("NEWEST_HARPCONVERT") or shutil.which("harpconvert")
TOTAL_DU, NOON_DAYS = 300.0, 2581.5  # 2007-01-25T12:00
KM = np.arange(0.5, 50)
_EDGES_KM = np.c_[KM - 0.5, KM + 0.5]
_PER_UNIT = {
    "km": 1, "m": 1e-3, "hPa": 1, "Pa": 0.01, "K": 1, "mPa": 1, "ppmv": 1, "ppv": 1e6, "": 1e6,
    "kg/kg": 1e6 * 28.964 / 47.998, "DU": 1, "mol/m2": 2241.46, "molec/cm2": 1 / 2.6867e16,
    "molec/m2": 1 / 2.6867e20, "Pmolec cm-2": 1 / 26.867, "kg/m2": 1 / 2.1414e-5, "molec/cm3": 1,
    "cm-3": 1, "molec/m3": 1e-6, "mol/cm3": 6.02214e23, "mol/m3": 6.02214e17,
}  # fmt: skip
"""Written out, so that the package's own conversions are put to the test."""
_GOOD_FLAGS = (
    ("continuous quality|quality assurance", 100),
    ("^processing quality flag$", 256),
    ("^quality flag for the", 68),
    ("^flag describing the ozone", 8),
    ("^quality flag of O3", 10),
    ("^general retrieval quality", 2),
)
"""Values that are good, and not zero."""


def hpa(km):
    return 1000 * np.exp(-km / known.SCALE_KM)


def air_cm3(km):
    return hpa(km) / (1.380649e-19 * known.KELVIN)


def ppmv(km):
    return 10 * known.partial_pressure_mpa(km) * np.exp(-((km / 45) ** 8)) / hpa(km)


def ozone_cm3(km):
    return 1e-6 * ppmv(km) * air_cm3(km)


@cache
def layouts():
    """For each product with ozone: each variable's name, dimensions, units and description."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        if HARPCONVERT:
            subprocess.run([HARPCONVERT, "--generate-documentation"], cwd=folder, check=True)
        for page in sorted(Path(folder).glob("*.rst")):
            lines = [line.strip() for line in page.read_text().splitlines() if line[:6] == '   "**']
            variables = [
                (name.strip("*"), re.findall(r"\w+", dims), units[1:-1] if units else None, about)
                for name, _, dims, units, about, *_ in csv.reader(lines, skipinitialspace=True)
            ]
            if any(re.match("O3_(?!slant|eff|66|68)", name) for name, *_ in variables):
                found[page.stem] = variables
    return found


def _truth(name, is_profile):
    """In the first unit of each kind above; None for a variable that does not matter."""
    layers_du = ozone_cm3(KM) * 1e5 / 2.6867e16
    name = name.replace("_dry_air", "").replace("mass_mixing", "volume_mixing")
    if stem := re.fullmatch(r"(O3_.*?)_(apriori|uncertainty(_random)?)", name):
        value = _truth(stem[1], is_profile)
        return None if value is None else value * (1 if stem[2] == "apriori" else 0.01)
    return {
        "altitude": KM,
        "geopotential_height": KM / (1 + KM / 6371),
        "altitude_bounds": _EDGES_KM,
        "pressure": hpa(KM),
        "pressure_bounds": hpa(_EDGES_KM),
        "temperature": known.KELVIN,
        "number_density": air_cm3(KM),
        "O3_number_density": ozone_cm3(KM),
        "O3_volume_mixing_ratio": ppmv(KM),
        "O3_partial_pressure": ppmv(KM) * hpa(KM) / 10,
        "O3_column_number_density": layers_du if is_profile else TOTAL_DU,
        "O3_column_density": TOTAL_DU,
    }.get(name)


def _time(name, units, is_monthly):
    if name == "datetime_length":
        return 1.0
    days = NOON_DAYS
    if is_monthly:
        days = 2557 + 31 * (name == "datetime_stop")
    step, epoch = units.split(" since ")
    days += (np.datetime64("2000-01-01") - np.datetime64(epoch)).astype(int)
    return days * {"d": 1, "h": 24, "s": 86400}[step[0]]


def write_product(path, product, rows=1, source=None, changes=None):
    """`changes` replaces the values of variables."""
    layout, is_points = layouts()[product], product.endswith("points")
    is_grid = any("latitude" in dims for _, dims, *_ in layout)
    sizes = {"time": KM.size if is_points else rows, "vertical": KM.size}
    sizes |= {"latitude": 2, "longitude": 3, "2": 2, "4": 4}
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.setncatts({"Conventions": "HARP-1.0", "source_product": source or "made_up"})
        for name, dims, units, about in layout:
            is_profile = "vertical" in dims or (is_points and bool(dims))
            value, kind = _truth(name, is_profile), "f8"
            if value is not None:
                if np.ndim(value) and not is_profile:
                    continue
                if name == "O3_column_number_density" and "SONDE" in product:
                    value = _truth(name, True).sum()
                value = value / _PER_UNIT[(units or "").replace("^", "")]
            elif name in ("latitude", "longitude", "sensor_latitude", "sensor_longitude"):
                value = [-45, 45, 135][: sizes[dims[0]]] if is_grid else 45 * ("lat" in name)
            elif re.fullmatch("datetime(_start|_stop|_length)?", name):
                value = _time(name, units, is_grid and "OMI" not in product)
                value -= 43200 * (is_grid and "OMI" in product and name == "datetime_start")
            elif name.endswith("validity") and re.match("O3_|validity", name):
                good = (flag for words, flag in _GOOD_FLAGS if re.search(words, about))
                value, kind = next(good, 0), "i4"
            elif re.fullmatch("O3_.*_avk", name):
                value = np.eye(KM.size) if dims.count("vertical") == 2 else 1.0
            elif name in ("sensor_name", "location_name"):
                text = product.split("-")[2] if name == "sensor_name" else "NOWHERE"
                dims, kind, value = [f"string_{len(text)}"], "S1", np.array(list(text), "S1")
                sizes[dims[0]] = len(text)
            else:
                continue
            named = [f"independent_{dim}" if dim.isdigit() else dim for dim in dims]
            for dim, stored in zip(dims, named, strict=True):
                if stored not in file.dimensions:
                    file.createDimension(stored, sizes[dim])
            variable = file.createVariable(name, kind, named)
            variable.setncatts({"description": about} | ({} if units is None else {"units": units}))
            variable[...] = np.broadcast_to((changes or {}).get(name, value), variable.shape)
    return path
