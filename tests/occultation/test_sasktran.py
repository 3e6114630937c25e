"""Slant optical depths against an independent ray tracer, for the same extinction."""

import jax.numpy as jnp
import numpy as np
import pytest

from gomosjax.occultation import Geometry, Optics, optical_depth
from gomosjax.occultation.simulation.scene import typical_atmosphere
from gomosjax.physics.rays.refraction import bend, line_of_sight_km
from gomosjax.physics.spectroscopy.air import (
    STANDARD_AIR_DENSITY_CM3,
    rayleigh_cross_section_cm2,
    standard_refractivity,
)

sk = pytest.importorskip("sasktran2", reason="needs sasktran2, of the dev extra")


def sasktran_depths(km, extinction_per_km, index, impact_km):
    config = sk.Config()
    config.los_refraction = True
    config.output_los_optical_depth = True
    config.single_scatter_source = sk.SingleScatterSource.NoSource
    config.occultation_source = sk.OccultationSource.Standard
    geometry = sk.Geometry1D(
        0.5,
        0.0,
        6371e3,
        1e3 * km,
        sk.InterpolationMethod.LinearInterpolation,
        sk.GeometryType.Spherical,
    )
    geometry.refractive_index = index
    viewing = sk.ViewingGeometry()
    for radius_km in impact_km:
        viewing.add_ray(sk.TangentAltitudeSolar(1e3 * (radius_km - 6371), 0.0, 800e3, 0.5))
    atmosphere = sk.Atmosphere(geometry, config, numwavel=1, calculate_derivatives=False)
    atmosphere.storage.total_extinction[:, 0] = extinction_per_km / 1e3
    result = sk.Engine(config, geometry, viewing).calculate_radiance(atmosphere)
    return result.los_optical_depth.values.ravel()


@pytest.mark.parametrize("nm", [255.0, 320.0, 440.0, 600.0, 690.0])
def test_optical_depth_matches_sasktran2(nm, measured):
    atmosphere = typical_atmosphere(np.datetime64("2007-01-11"), 45.0, 0.0, "typical")
    optics = Optics.tabulate(range_nm=(nm, nm + 1))
    km, air_cm3 = np.asarray(atmosphere.altitude_km), np.asarray(atmosphere.air_density_cm3)
    per_cm = air_cm3 * rayleigh_cross_section_cm2(nm)
    for gas, density in atmosphere.gas_density_cm3.items():
        table = optics.temperature_k[gas], optics.cross_section_cm2[gas][:, 0]
        per_cm += np.asarray(density) * np.interp(atmosphere.temperature_k, *table)
    per_km = 1e5 * per_cm + np.asarray(atmosphere.aerosol_extinction_per_km) * 500 / nm

    refractivity, earth_km = jnp.asarray(standard_refractivity(nm)), jnp.asarray(6371.0)
    rays = bend(
        jnp.linspace(10, 100, 68), jnp.asarray(km), jnp.asarray(air_cm3), refractivity, earth_km
    )
    straight_km = line_of_sight_km(*rays, earth_km, jnp.asarray(800.0))
    ours = optical_depth(atmosphere, Geometry(straight_km, straight_km), optics)[:, 0]

    # SASKTRAN2 gets finer levels, so that its own discretisation is out of the comparison.
    fine_km = np.arange(0, 150.01, 0.05)
    fine_air_cm3 = np.exp(np.interp(fine_km, km, np.log(air_cm3)))
    index = 1 + standard_refractivity(nm) * fine_air_cm3 / STANDARD_AIR_DENSITY_CM3
    theirs = sasktran_depths(fine_km, np.interp(fine_km, km, per_km), index, np.asarray(rays[0]))
    worst = np.abs(ours / theirs - 1).max()
    measured(f"largest difference {100 * worst:.3f} %")
    assert worst < (7e-4 if nm == 255 else 2e-4)
