"""Made-up nadir files. No real one was at hand, so they follow the formats' descriptions."""

import netCDF4
import numpy as np
import xarray as xr

from gomosjax import load_recipe
from gomosjax._files.conventions import IRRADIANCE, RADIANCE
from gomosjax.nadir.measurements import measurements
from gomosjax.nadir.prepare import prepare
from gomosjax.nadir.setup import Calibration, NadirSetup

PHOTONS_PER_MOL = 6.02214076e19
GEODATA = {
    "solar_zenith_angle": 45.0,
    "viewing_zenith_angle": 20.0,
    "solar_azimuth_angle": 350.0,
    "viewing_azimuth_angle": 50.0,
}


def _fill(file, path, values, dims, kind="f4", **attrs):
    group, name = path.rsplit("/", 1)
    group = file.createGroup(group)
    for dim, size in zip(dims, np.shape(values), strict=True):
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    variable = group.createVariable(name, kind, dims)
    variable.setncatts(attrs)
    variable[...] = values


def write_tropomi(folder, spectra, lines=2, pixels=3):
    """Copies of one spectrum, each detector row with a gain of its own. Some are spoilt."""
    one, gain = spectra.isel(time=0), (1 + np.arange(pixels))[:, None]
    nm = np.tile(one.wavelength.values, (1, pixels, 1))
    cube, swath = ("time", "scanline", "ground_pixel", "spectral_channel"), (1, lines, pixels)
    radiance = np.ma.array(np.tile(gain * one[RADIANCE].values / PHOTONS_PER_MOL, (1, lines, 1, 1)))
    channels, ground = np.zeros(radiance.shape), np.zeros(swath)
    radiance[0, 0, 0, 30], radiance[0, 0, 0, 31], channels[0, 0, 0, 30] = 1.0, np.ma.masked, 32
    ground[0, 1, 1] = 32
    with netCDF4.Dataset(folder / "S5P_RA_BD3.nc", "w") as file:
        mode = "BAND3_RADIANCE/STANDARD_MODE"
        _fill(file, f"{mode}/OBSERVATIONS/radiance", radiance, cube, units="mol.m-2.nm-1.sr-1.s-1")
        _fill(file, f"{mode}/OBSERVATIONS/radiance_noise", 30 + 0 * channels, cube, "i1")
        _fill(file, f"{mode}/OBSERVATIONS/spectral_channel_quality", channels, cube, "u1")
        _fill(file, f"{mode}/OBSERVATIONS/ground_pixel_quality", ground, cube[:3], "u1")
        _fill(
            file, f"{mode}/OBSERVATIONS/measurement_quality", np.zeros((1, lines)), cube[:2], "u2"
        )
        _fill(file, f"{mode}/OBSERVATIONS/time", [3016 * 86400], cube[:1], "i4")
        _fill(file, f"{mode}/OBSERVATIONS/delta_time", [840 * np.arange(lines)], cube[:2], "i4")
        _fill(
            file, f"{mode}/INSTRUMENT/nominal_wavelength", nm, (cube[0], *cube[2:]), units="1e-09 m"
        )
        place = {
            "latitude": 50.0 + np.arange(lines)[:, None],
            "longitude": [179.0, -179.0, -177.0][:pixels],
        }
        for name, steps in (("latitude", [-1, -1, 1, 1]), ("longitude", [-2, 2, 2, -2])):
            corners = np.broadcast_to(place[name], swath)[..., None] + np.array(steps) / 2
            _fill(file, f"{mode}/GEODATA/{name}_bounds", corners, (*cube[:3], "corner"))
        for name, values in (GEODATA | place).items():
            _fill(file, f"{mode}/GEODATA/{name}", np.broadcast_to(values, swath), cube[:3])
    with netCDF4.Dataset(folder / "S5P_IR_UVN.nc", "w") as file:
        for band, offset_nm in ((2, -60), (3, 0)):
            mode, sun = (
                f"BAND{band}_IRRADIANCE/STANDARD_MODE",
                gain * one[IRRADIANCE].values / PHOTONS_PER_MOL,
            )
            _fill(
                file,
                f"{mode}/OBSERVATIONS/irradiance",
                sun[None, None],
                cube,
                units="mol.m-2.nm-1.s-1",
            )
            _fill(
                file, f"{mode}/OBSERVATIONS/irradiance_noise", 40 + 0 * sun[None, None], cube, "i1"
            )
            _fill(
                file,
                f"{mode}/INSTRUMENT/calibrated_wavelength",
                nm + offset_nm,
                (cube[0], *cube[2:]),
                units="1e-09 m",
            )
    return folder / "S5P_RA_BD3.nc", folder / "S5P_IR_UVN.nc"


def changed(dataset, **values):
    """With other values in these variables, and the same attributes."""
    return dataset.assign({
        name: dataset[name].copy(data=np.broadcast_to(value, dataset[name].shape).copy())
        for name, value in values.items()
    })  # fmt: skip


def degrees(values):
    return xr.Variable("time", values, {"units": "degree"})


def prepared(dataset, recipe="opera", **given):
    context = NadirSetup(load_recipe(recipe), None, Calibration(**given)).context(dataset)
    return [prepare(context, one) for one in measurements(dataset, context.instrument, None)]
