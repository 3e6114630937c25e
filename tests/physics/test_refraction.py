"""Rays that cross under a sharp inversion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax.physics.rays.refraction import (
    COLOUR_REFRACTIVITY,
    Geometry,
    bend,
    line_of_sight_km,
    trace,
)

EARTH_KM = np.array(6371.0)


@pytest.mark.parametrize(("inversion_km", "drop"), [(10.0, 0.02), (2.0, 0.04), (2.0, 0.2)])
def test_rays_stay_ordered_at_an_inversion_and_exact_away_from_it(inversion_km, drop):
    km = jnp.linspace(0.0, 120.0, 1201)
    step = 1 + drop * (1 - jnp.tanh((km - inversion_km) / 0.1)) / 2
    air_cm3 = 2.5e19 * jnp.exp(-km / 7.5) * step
    line_km = np.arange(-70.0, 20.0, 0.5)
    rays = jax.jit(trace)(km, air_cm3, Geometry(line_km, line_km - 0.5))
    assert (rays.dilution > 0).all() and (np.diff(rays.impact_km) > 0).all()

    tangent_km = jnp.array([inversion_km - 3, inversion_km - 2.5, inversion_km + 4]).clip(0.1)
    impact_km, bending = jax.jit(bend)(tangent_km, km, air_cm3, COLOUR_REFRACTIVITY[1], EARTH_KM)
    line_km = line_of_sight_km(impact_km, bending, jnp.asarray(EARTH_KM), jnp.asarray(800.0))
    found = jax.jit(trace)(km, air_cm3, Geometry(line_km, line_km)).impact_km[1, 0]
    # Under the stronger inversions, higher rays arrive at the same angle and hide the lower ones.
    exact = slice(None) if inversion_km > 5 else slice(2, None)
    assert_allclose(found[exact], impact_km[exact], rtol=0, atol=2e-3)
