import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax._files.times import to_seconds
from gomosjax.physics.atmosphere import climatology, geodesy
from gomosjax.physics.atmosphere.background import (
    ALTITUDE_KM,
    hydrostatic_temperature_k,
    modelled_background,
)
from gomosjax.physics.atmosphere.tropopause import tropopause_altitude_km

APRIL = np.datetime64("2007-04-15T00:00")


def test_curvature_has_the_published_wgs84_radii():
    cases = [(0.0, 0.0), (0.0, 90.0), (90.0, 30.0)]
    radii_km = [geodesy.curvature_radius_km(*case) for case in cases]
    assert_allclose(radii_km, [6335.439, 6378.137, 6399.594], atol=1e-3)


def test_geodetic_inverts_the_earth_fixed_position():
    place = np.array([-89.9, 0, 52]), np.array([179.0, -100, 5])
    position_km = geodesy.surface_position_km(*place) + 800 * geodesy.local_axes(*place)[2]
    assert_allclose(geodesy.geodetic(position_km), [*place, [800] * 3], atol=1e-8)


@pytest.mark.parametrize(
    ("time", "latitude", "longitude", "expected"),
    [
        ("2003-10-17T19:30:30", 39.742476, -105.1786, 50.128),  # NREL's example, unrefracted
        ("2007-06-21T18:06", 90.0, 0.0, 90 - 23.44),
    ],
)
def test_solar_zenith_angle(time, latitude, longitude, expected):
    angle = geodesy.solar_zenith_angle_deg(to_seconds(np.datetime64(time)), latitude, longitude)
    assert angle == pytest.approx(expected, abs=0.02)


def test_background_is_near_the_us_standard_atmosphere():
    air_cm3 = modelled_background(APRIL, 45.0, 0.0).air_density_cm3
    assert_allclose(air_cm3[[20, 60, 100]], [8.598e18, 3.828e17, 2.135e16], rtol=0.07)


def test_hydrostatic_temperature_restores_that_of_the_model():
    air_cm3, temperature_k = (values[:100] for values in modelled_background(APRIL, 45.0, 0.0))
    restored = hydrostatic_temperature_k(ALTITUDE_KM[:100], air_cm3, temperature_k[-1], 45.0)
    assert_allclose(restored, temperature_k, atol=1.0)


def test_tropopause_passes_over_a_thin_stable_layer():
    standard_k = np.interp(ALTITUDE_KM, [0, 11, 20, 47], [288.15, 216.65, 216.65, 270.65])
    assert tropopause_altitude_km(ALTITUDE_KM, standard_k) == 11
    standard_k[ALTITUDE_KM > 7] += 3.25
    assert tropopause_altitude_km(ALTITUDE_KM, standard_k) == 11
    assert np.isnan(tropopause_altitude_km(ALTITUDE_KM, 400 - 5 * ALTITUDE_KM))


@pytest.mark.parametrize(("latitude", "dobson"), [(0.0, 260), (50.0, 380)])
def test_ozone_climatology_has_a_usual_column(latitude, dobson):
    density = climatology.ozone_density_cm3(4, latitude, modelled_background(APRIL, latitude, 0.0))
    assert np.trapezoid(density, 1e5 * ALTITUDE_KM) / 2.687e16 == pytest.approx(dobson, rel=0.07)
