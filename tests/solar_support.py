"""Solar occultations of a SAGE III-like instrument, as SASKTRAN2 computes them.

The rays, the refractive index, Rayleigh and Mie scattering are SASKTRAN2's. The cross sections are
Bogumil's, which the package does not embed. The atmospheres are those of the supplied occultations.
"""

import re
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax._files.cross_section_files import read_cross_section

NOISE = 5e-4
EARTH_KM = 6371.0
_PAGE = Path(__file__).parents[1] / "docs/instruments.md"
FILES = dict(re.findall(r"```toml\n# (\S+\.toml)\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL))
"""The example of the manual, by the names of its files."""
INSTRUMENT = tomllib.loads(FILES["sage3.toml"])
CENTRES_NM, WIDTHS_NM = np.transpose(INSTRUMENT["channels"])


def bogumil_files(shared):
    folder = shared / "data/spectroscopy/libradtran"
    return {gas: folder / f"crs_{gas}_UBremen_cf.dat" for gas in ("O3", "NO2")}


def _mie_spectra(km, nm):
    """Extinction over that at 500 nm, of sulphate droplets that get smaller with height."""
    import sasktran2 as sk

    radius_nm, coarse_nm = np.geomspace(10, 1500, 150), np.arange(260.0, 781.0, 20.0)
    sizes = 2 * np.pi * radius_nm[None, :] / coarse_nm[:, None]
    mie = sk.mie.LinearizedMie()
    efficiency = np.array([mie.calculate(size, 1.44 + 0j, np.ones(1)).Qext for size in sizes])
    median_nm = np.interp(km, [15, 35], [130, 60])
    number = np.exp(-0.5 * (np.log(radius_nm[None, :] / median_nm[:, None]) / np.log(1.6)) ** 2)
    logs = np.log((number * radius_nm**2) @ efficiency.T)
    spectrum = CubicSpline(coarse_nm, logs, axis=1)
    return np.exp(spectrum(nm) - spectrum([500.0]))


def transmissions(shared, truth, tangent_km):
    """Without noise, on (ray, channel). `truth` is one atmosphere."""
    import sasktran2 as sk

    km = np.r_[np.arange(0, 60, 0.125), np.arange(60, 120.1, 0.5)]

    def profile(name):
        return np.exp(np.interp(km, truth.altitude, np.log(truth[name].clip(1e-30))))

    kelvin, pascal = np.interp(km, truth.altitude, truth.temperature), profile("pressure")
    index = sk.optical.refraction.ciddor_index_of_refraction(kelvin, pascal, 0 * km, 400.0, 500.0)
    offsets = np.linspace(-1.5, 1.5, 31)
    nm = (CENTRES_NM[:, None] + WIDTHS_NM[:, None] * offsets).ravel()

    config = sk.Config()
    config.los_refraction = config.output_los_optical_depth = True
    config.single_scatter_source = sk.SingleScatterSource.NoSource
    config.occultation_source = sk.OccultationSource.Standard
    linear = sk.InterpolationMethod.LinearInterpolation
    geometry = sk.Geometry1D(0.5, 0.0, 1e3 * EARTH_KM, 1e3 * km, linear, sk.GeometryType.Spherical)
    geometry.refractive_index = index
    viewing = sk.ViewingGeometry()
    across_km = INSTRUMENT["field_of_view_km"] * np.array([-0.375, -0.125, 0.125, 0.375])
    apparent_km = (EARTH_KM + tangent_km) * np.interp(tangent_km, km, index) - EARTH_KM
    for ray_km in np.add.outer(apparent_km, across_km).ravel():
        viewing.add_ray(sk.TangentAltitudeSolar(1e3 * ray_km, 0.0, 420e3, 0.5))

    per_km = profile("aerosol_extinction_coefficient")[:, None] * _mie_spectra(km, nm)
    for gas, path in bogumil_files(shared).items():
        table = read_cross_section(path)
        rows = [np.interp(nm, table.wavelength_nm, row, 0, 0) for row in table.values]
        cm2 = [np.interp(kelvin, table.temperature_k, column) for column in np.transpose(rows)]
        per_km += 1e5 * profile(f"{gas}_number_density")[:, None] * np.transpose(cm2)
    atmosphere = sk.Atmosphere(geometry, config, wavelengths_nm=nm, calculate_derivatives=False)
    atmosphere.temperature_k, atmosphere.pressure_pa = kelvin, pascal
    atmosphere["rayleigh"] = sk.constituent.Rayleigh()
    atmosphere["others"] = sk.constituent.Manual(per_km / 1e3, np.zeros_like(per_km))
    depth = sk.Engine(config, geometry, viewing).calculate_radiance(atmosphere).los_optical_depth
    shape = tangent_km.size, across_km.size, CENTRES_NM.size, offsets.size
    fine = np.exp(-depth.transpose("los", "wavelength").values).reshape(shape).mean(axis=1)
    return np.average(fine, axis=-1, weights=0.5 ** (2 * offsets) ** 2)


def least_dataset(tangent_km, nm, transmission, noise=NOISE):
    """With only what every occultation needs."""
    spectra, ratio = ("time", "spectral"), {"units": "1"}
    return xr.Dataset(
        {
            "altitude": ("time", tangent_km, {"units": "km"}),
            "wavelength": ("spectral", nm, {"units": "nm"}),
            TRANSMITTANCE: (spectra, transmission, ratio),
            f"{TRANSMITTANCE}_uncertainty": (spectra, np.full(transmission.shape, noise), ratio),
        }
    )


def with_air(dataset, truth):
    kelvin = np.interp(dataset.altitude, truth.altitude, truth.temperature)
    return dataset.assign(
        background_altitude=("level", truth.altitude.values, {"units": "km"}),
        background_air_density=("level", truth.number_density.values, {"units": "molec/cm3"}),
        temperature=("time", kelvin, {"units": "K"}),
    )


def with_place(dataset):
    return dataset.assign(
        datetime=((), np.datetime64("2020-03-01T06:00", "ns")),
        latitude=((), 40.0, {"units": "degree_north"}),
        longitude=((), 10.0, {"units": "degree_east"}),
    )
