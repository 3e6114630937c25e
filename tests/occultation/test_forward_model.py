import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import k1e

from gomosjax import InputError
from gomosjax.occultation import Atmosphere, Geometry, Optics, optical_depth, transmission
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.simulation.scene import typical_atmosphere
from gomosjax.physics.rays.refraction import COLOUR_REFRACTIVITY, bend, line_of_sight_km, trace
from gomosjax.physics.spectroscopy.air import STANDARD_AIR_DENSITY_CM3, standard_refractivity

KM = jnp.arange(0, 150.1, 0.5)
EARTH_KM, SCALE_KM, SATELLITE_KM = jnp.asarray(6371.0), 7.0, jnp.asarray(800.0)
AIR_CM3 = STANDARD_AIR_DENSITY_CM3 * jnp.exp(-KM / SCALE_KM)
GREEN = jnp.asarray(COLOUR_REFRACTIVITY[1])
PIXEL_NM = jnp.array([305.0, 320.3, 331.0])


@pytest.fixture(scope="module")
def atmosphere():
    return typical_atmosphere(np.datetime64("2007-01-11"), 45.0, 0.0, "typical")


@pytest.fixture(scope="module")
def optics():
    return Optics.tabulate(range_nm=(300.0, 335.0))


def test_bending_and_dilution_match_the_closed_forms(measured):
    tangent_km = jnp.array([20.0, 30, 40, 50, 60, 80])
    impact_km, bending = bend(tangent_km, KM, AIR_CM3, GREEN, EARTH_KM)
    straight_km = line_of_sight_km(impact_km, bending, EARTH_KM, SATELLITE_KM)
    dilution = trace(KM, AIR_CM3, Geometry(straight_km, straight_km)).dilution[1]

    refractivity, radius_km = GREEN * np.exp(-tangent_km / SCALE_KM), EARTH_KM + tangent_km
    thin = refractivity * np.sqrt(2 * np.pi * radius_km / SCALE_KM)
    # The next order: a bent ray stays longer near its lowest point.
    curving = refractivity * radius_km / SCALE_KM
    closed = thin * (1 + (np.sqrt(2) - 1) * curving)
    slope = thin / SCALE_KM * (1 + 2 * (np.sqrt(2) - 1) * curving) / (1 - curving)
    range_km = np.sqrt((EARTH_KM + SATELLITE_KM) ** 2 - impact_km**2)
    spread = impact_km / (EARTH_KM + straight_km) / (1 + range_km * slope)
    assert_allclose(bending, closed, rtol=2e-4)
    assert_allclose(dilution, spread, rtol=3e-4)
    assert_allclose(bending[1:], thin[1:], rtol=2e-3)
    assert_allclose(dilution[1:], 1 / (1 + range_km * thin / SCALE_KM)[1:], rtol=2e-3)
    worst = [100 * np.abs(ratio - 1).max() for ratio in (bending / closed, dilution / spread)]
    measured("bending {:.3f} %, dilution {:.3f} %".format(*worst))


@pytest.mark.parametrize("tangent_km", [8.0, 25.0])
@pytest.mark.parametrize("nm", [260.0, 600.0])
def test_ray_and_column_match_an_integrated_ray_equation(tangent_km, nm):
    def refractivity(radius_km):
        return standard_refractivity(nm) * np.exp((6371 - radius_km) / SCALE_KM)

    def advance(_, ray):
        x, y, direction, _ = ray
        radius_km = np.hypot(x, y)
        nu = refractivity(radius_km)
        turn = (
            nu / SCALE_KM / (1 + nu) * (y * np.cos(direction) + x * np.sin(direction)) / radius_km
        )
        return np.cos(direction), -np.sin(direction), turn, np.exp((6371 - radius_km) / SCALE_KM)

    start = [0, 6371 + tangent_km, 0, 0]
    *_, half_bending, half_column_km = solve_ivp(
        advance, (0, 1500), start, rtol=1e-11, atol=1e-14
    ).y[:, -1]
    impact_km = (6371 + tangent_km) * (1 + refractivity(6371 + tangent_km))
    straight_km = 7171 * np.sin(np.arcsin([impact_km / 7171]) - 2 * half_bending) - 6371

    def depth(extinction):
        atmosphere = Atmosphere(KM, AIR_CM3, 250 + 0 * KM, {}, extinction)
        grey = Optics.tabulate(range_nm=(nm, nm + 1), angstrom_exponent=0.0)
        return optical_depth(atmosphere, Geometry(straight_km, straight_km), grey)[0, 0]

    assert depth(jnp.exp(-KM / SCALE_KM)) - depth(0 * KM) == pytest.approx(
        2 * half_column_km, rel=1e-3
    )


def test_without_air_a_moving_ray_averages_the_chapman_transmission():
    extinction = 0.05 * jnp.exp(-KM / SCALE_KM)
    vacuum = Atmosphere(KM, 1e-9 * AIR_CM3, 250 + 0 * KM, {}, extinction)
    optics = Optics.tabulate(range_nm=(495.0, 505.0))
    radius_km = 6371 + np.linspace(20, 23, 1001)
    depth = 0.1 * radius_km * k1e(radius_km / SCALE_KM) * np.exp((6371 - radius_km) / SCALE_KM)
    seen = transmission(
        vacuum, Geometry(np.array([23.0]), np.array([20.0])), optics, np.array([500.0])
    )
    assert seen.item() == pytest.approx(np.exp(-depth).mean(), rel=1e-3)
    assert seen.item() != pytest.approx(np.exp(-depth.mean()), rel=5e-3)


PARAMETERS = {
    "ozone": lambda m: m[0].gas_density_cm3["O3"],
    "no2": lambda m: m[0].gas_density_cm3["NO2"],
    "air": lambda m: m[0].air_density_cm3,
    "temperature": lambda m: m[0].temperature_k,
    "aerosol": lambda m: m[0].aerosol_extinction_per_km,
    "start": lambda m: m[1].start_km,
    "end": lambda m: m[1].end_km,
    "earth": lambda m: m[1].earth_radius_km,
    "satellite": lambda m: m[1].satellite_altitude_km,
    "cross_section": lambda m: m[2].cross_section_cm2["O3"],
    "slit": lambda m: m[2].slit,
    "pixel": lambda m: m[3],
}


@jax.jit
def forward_and_reverse(model, direction, cotangent):
    _, forward = jax.jvp(transmission, model, direction)
    return forward, jax.vjp(transmission, *model)[1](cotangent)


@pytest.mark.parametrize("name", PARAMETERS)
def test_derivative_matches_finite_differences_and_its_adjoint(atmosphere, optics, name):
    start_km = jnp.array([8.3, 21.1, 33.7, 52.2])
    geometry = Geometry(start_km, start_km - 1.7, EARTH_KM, SATELLITE_KM)
    model, where = (atmosphere, geometry, optics, PIXEL_NM), PARAMETERS[name]
    value = where(model)
    change = value * (1.5 + jnp.sin(jnp.arange(value.size) / 9).reshape(value.shape))
    direction = eqx.tree_at(where, jax.tree.map(jnp.zeros_like, model), change)
    cotangent = jnp.asarray(np.random.default_rng(0).normal(size=(4, 3)))
    forward, reverse = forward_and_reverse(model, direction, cotangent)

    step = 1e-7 if name == "pixel" else 1e-5
    up, down = (
        jax.jit(transmission)(*eqx.tree_at(where, model, value + s * change)) for s in (step, -step)
    )
    assert np.abs(forward).max() > 0
    assert_allclose(forward, (up - down) / (2 * step), atol=2e-4 * np.abs(forward).max())
    assert_allclose(jnp.vdot(where(reverse), change), jnp.vdot(forward, cotangent), rtol=1e-7)


def test_gradients_are_finite_on_a_level_above_the_top_and_below_the_ground(optics):
    atmosphere = Atmosphere(KM, AIR_CM3, 250 + 0 * KM, {"O3": 1e-6 * AIR_CM3}, 0 * KM)
    tangent_km = 40 + jnp.array([-1e-9, 0, 1e-9])
    on_level = line_of_sight_km(
        *bend(tangent_km, KM, AIR_CM3, GREEN, EARTH_KM), EARTH_KM, SATELLITE_KM
    )
    straight_km = jnp.concatenate([on_level, jnp.array([150.0, 200.0, -90.0])])

    def total(km):
        return transmission(atmosphere, Geometry(km[None], km[None]), optics, PIXEL_NM).mean()

    forward, reverse = (jax.jit(jax.vmap(d(total)))(straight_km) for d in (jax.jacfwd, jax.grad))
    assert np.isfinite(forward).all()
    assert_allclose(forward, reverse, atol=1e-8)
    assert_allclose(forward[:3], forward[1], rtol=1e-5)
    assert_allclose(jax.jit(jax.vmap(total))(straight_km)[3:], [1, 1, 0], atol=1e-7)


def test_full_size_jacobian_products_need_under_500_mb(atmosphere):
    optics, pixel_nm = Optics.tabulate(), OccultationRecipe.load("ipf6").instrument.pixel_nm[:1416]
    geometry = Geometry(jnp.linspace(120, 0, 70), jnp.linspace(118.3, -1.7, 70))

    def misfit(atmosphere):
        return (transmission(atmosphere, geometry, optics, pixel_nm) ** 2).sum()

    memory = jax.jit(jax.grad(misfit)).lower(atmosphere).compile().memory_analysis()
    assert 0 < memory.temp_size_in_bytes < 500e6


def test_single_precision_is_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        Optics.tabulate()


@pytest.mark.parametrize("km", [KM[::-1], KM.at[5].set(KM[4])])
def test_unordered_levels_are_refused(km):
    with pytest.raises(InputError, match="strictly increase"):
        Atmosphere(km, AIR_CM3, 250 + 0 * KM, {}, 0 * KM)


def test_gas_without_a_cross_section_is_refused(optics):
    atmosphere = Atmosphere(KM, AIR_CM3, 250 + 0 * KM, {"SO2": 0 * KM}, 0 * KM)
    with pytest.raises(InputError, match="no cross section for SO2"):
        optical_depth(atmosphere, Geometry(KM[60:61], KM[60:61]), optics)
