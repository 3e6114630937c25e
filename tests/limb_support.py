"""Limb atmospheres, and SASKTRAN2 on the same levels. The benchmarks use these too."""

import netCDF4
import numpy as np

from gomosjax import load_recipe
from gomosjax._files.conventions import SUN_NORMALISED
from gomosjax.limb import Medium
from gomosjax.limb.optics import LEVEL_KM, Profiles, Spectroscopy
from gomosjax.physics.atmosphere.background import modelled_background
from gomosjax.physics.spectroscopy.air import depolarisation_ratio
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section

WHEN = np.datetime64("2016-03-01T13:00")
TYPICAL = Profiles.typical(modelled_background(WHEN, 45.0, 0.0), WHEN, 45.0)
ACROSS_DEG = np.arange(-11, 11.1, 0.5)


def medium_of(nm, profiles=TYPICAL, recipe="omps-nasa", refracting=False):
    tables = {gas: embedded_cross_section(gas) for gas in ("O3", "NO2")}
    scene = Spectroscopy(load_recipe(recipe), tables, np.asarray(nm, float)).optics(profiles)
    refractivity = refracting * 1.087e-23 * profiles.air_cm3
    coefficients = scene.gases_per_km.sum(axis=0), *scene[2:5]
    return Medium(LEVEL_KM, *coefficients, depolarisation_ratio(scene.nm), refractivity)


def refined(medium, parts):
    """The same medium on more levels; SASKTRAN2 integrates from one level to the next."""
    km = np.interp(np.arange(0, LEVEL_KM.size - 0.99, 1 / parts), range(LEVEL_KM.size), LEVEL_KM)
    hats = np.transpose([np.interp(km, LEVEL_KM, unit) for unit in np.eye(LEVEL_KM.size)])
    names = (*Medium._fields[:4], "refractivity")
    return medium._replace(**{name: hats @ getattr(medium, name) for name in names})


def sasktran(medium, albedo, sight, source="DiscreteOrdinates", streams=16, stokes=1, **more):
    """A function that gives its result. `source` is that of multiple scattering.

    With `across`, the absorption varies with `ACROSS_DEG`, which grows towards the sensor.
    """
    import sasktran2 as sk

    config, sun = sk.Config(), np.cos(np.radians(sight.solar_zenith_deg))
    config.multiple_scatter_source = getattr(sk.MultipleScatterSource, source)
    config.num_streams, config.num_singlescatter_moments, config.num_threads = streams, 32, 1
    config.num_sza, config.num_stokes, config.do_backprop = 3, stokes, more.get("backprop", False)
    config.los_refraction = bool(np.any(medium.refractivity))
    if streams <= 8:
        config.num_forced_azimuth = 3
    rays, level_m = sk.ViewingGeometry(), 1e3 * medium.level_km
    azimuth, columns = np.radians(sight.relative_azimuth_deg), len(more.get("across", [0]))
    if "across" in more:
        geometry = sk.Geometry2D(sun, azimuth, 6371e3, level_m, np.radians(ACROSS_DEG))
        for km in sight.tangent_km:
            rays.add_ray(sk.TangentAltitude(1e3 * km, 830e3, 0.0, np.pi))
    else:
        kinds = sk.InterpolationMethod.LinearInterpolation, sk.GeometryType.Spherical
        geometry = sk.Geometry1D(sun, 0.0, 6371e3, level_m, *kinds)
        geometry.refractive_index = 1 + medium.refractivity
        for km in sight.tangent_km:
            rays.add_ray(sk.TangentAltitudeSolar(1e3 * km, np.pi - azimuth, 830e3, sun))
    others = ("pressure", "temperature", "specific_humidity", "legendre")
    atmosphere = sk.Atmosphere(
        geometry,
        config,
        numwavel=medium.rayleigh_per_km.shape[1],
        calculate_derivatives=more.get("derivatives", False),
        **{f"{name}_derivative": False for name in others},
    )
    air, particles = (np.tile(each, (columns, 1)) for each in medium[2:4])
    extinction = air + particles + np.vstack(more.get("across", [medium.absorption_per_km]))
    atmosphere.storage.total_extinction[:] = 1e-3 * extinction
    atmosphere.storage.ssa[:] = (air + particles) / extinction
    share = air / (air + particles)
    second = share * (1 - medium.depolarisation) / (2 + medium.depolarisation)
    atmosphere.leg_coeff.a1[:] = medium.aerosol_expansion[:, None] * (1 - share)
    atmosphere.leg_coeff.a1[0] += share
    atmosphere.leg_coeff.a1[2] += second
    if stokes == 3:  # only the air polarises
        atmosphere.leg_coeff.a2[2], atmosphere.leg_coeff.b1[2] = 6 * second, 6**0.5 * second
    atmosphere.surface.albedo[:] = albedo
    engine = sk.Engine(config, geometry, rays)
    return lambda: engine.calculate_radiance(atmosphere).isel(stokes=0)


def sasktran_radiance(*arguments, **settings):
    return sasktran(*arguments, **settings)().radiance.values.T


def write_omps(folder, images, version):
    """Level 1G as its public readers describe it, with its companion. The side slits are fills."""
    count, path = images.sizes["time"], folder / f"OMPS-NPP_LP-L1G-EV_v{version}_o22509_2022.h5"

    def write(path, groups):
        with netCDF4.Dataset(path, "w") as file:
            for group, fields in groups.items():
                node = file.createGroup(group)
                for name, values in fields.items():
                    dims = [
                        node.createDimension(f"{name}{n}", s) for n, s in enumerate(values.shape)
                    ]
                    kind = str if values.dtype == object else values.dtype
                    node.createVariable(name, kind, dims)[:] = values

    def slits(values, *inner):
        cube = np.full((count, 3, *inner), -999.0, np.float32 if inner else float)
        cube[:, 1] = np.nan_to_num(values, nan=-999.0)
        return cube

    radiance, times = images[SUN_NORMALISED].values, images.datetime.values
    name = "SunNormalizedRadiance" if version == "2.6" else "Reflectance"
    data = {
        name: slits(radiance, *radiance.shape[1:]),
        "WavelengthGrid": (images.wavelength.values / 1e3).astype(np.float32),
        "TangentHeight": slits(images.altitude, images.sizes["vertical"]),
    }
    if version == "2.6":
        data["DateTimeUTC"] = np.array([f"{t}Z" for t in times.astype("M8[us]")], object)
        data["SNR"] = slits(200.0, *radiance.shape[1:])
    else:
        seconds = (times - np.datetime64("2016-03-01")) / np.timedelta64(1, "s")
        data |= {"Date": slits(20160301).astype(np.int32), "Time": slits(seconds)}
    where = {
        "Latitude_35km": slits(images.latitude),
        "Longitude_35km": slits(images.longitude),
        "SolarZenithAngle_35km": slits(images.solar_zenith_angle),
        "SolarAzimuth_35km": slits(images.solar_azimuth_angle),
        "SpacecraftLatitude": images.latitude.values + 27,
        "SpacecraftLongitude": images.longitude.values,
    }
    write(path, {"GRIDDED_DATA": data, "GEOLOCATION_DATA": where})
    air = {
        "Pressure": slits(images.background_pressure / 100, LEVEL_KM.size),
        "Temperature": slits(images.background_temperature, LEVEL_KM.size),
    }
    groups = {"GRIDDED_DATA": air, "GEOLOCATION_DATA": {"Altitude": LEVEL_KM}}
    write(folder / "OMPS-NPP_LP-L1-ANC_v2.0_o22509_2016.h5", groups)
    return path
