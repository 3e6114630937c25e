"""Closed forms, singular limits and derivatives of the nadir radiative transfer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from peers import typical_layers

from gomosjax import InputError
from gomosjax.nadir import (
    Acceleration,
    Aerosol,
    Angles,
    Cloud,
    Layers,
    Solver,
    Surface,
    radiance,
    stokes,
)
from gomosjax.physics.scattering.block_matrix import FORWARD, REVERSE, Bordered
from gomosjax.physics.scattering.phase import quadrature
from gomosjax.physics.scattering.rational_approximation import poles_up_to

FLAT = Solver(polarised=False, sphericity="plane-parallel")
NODES_DEG = np.degrees(np.arccos(quadrature(6)[0]))
# Air has a solver of its own; any aerosol, even none of it, calls on the general one.
SOLVERS = pytest.mark.parametrize("general", [False, True], ids=["air", "general"])
slow = pytest.mark.slow


def slab(depths, general, angles=(40.0, 20.0, 60.0), albedo=0.3, solver=FLAT):
    """Two equal layers, with these total depths of absorption and scattering at each wavelength."""
    absorption, rayleigh = (jnp.stack([depth / 2] * 2) for depth in jnp.asarray(depths))
    aerosols = (Aerosol(0 * rayleigh, [1.0]),) * general
    return radiance(
        Layers([0.0, 1.0, 2.0], absorption, rayleigh, 0.0, aerosols),
        Surface(albedo),
        Angles(*angles),
        solver,
    )


DEPTHS = 10.0 ** np.arange(-8, 5)


@pytest.mark.parametrize("largest", [30.0, 2500.0, 1e7])
def test_poles_give_the_hyperbolic_functions(largest):
    (position, residue), x = poles_up_to(largest), np.geomspace(1e-2, largest, 3001)
    found = residue @ (1 / (position[:, None] + x**2))
    assert_allclose(found, [np.tanh(x) / x, (x / np.tanh(x) - 1) / x**2], rtol=5e-5)


@SOLVERS
def test_closed_forms(general):
    sun, view = np.cos(np.radians([40, 20]))
    black = slab([DEPTHS, 0 * DEPTHS], general)
    assert_allclose(
        black, 0.3 * sun / np.pi * np.exp(-DEPTHS * (1 / sun + 1 / view)), rtol=5e-5, atol=1e-12
    )
    # At a relative azimuth of 0 the light turns back, by 180 degrees less the zeniths' difference.
    for azimuth, turn_deg in [(0.0, 160), (180.0, 120)]:
        thin = slab([0 * DEPTHS, DEPTHS], general, (40.0, 20.0, azimuth), 0.0)[:3]
        phase = 0.75 * (1 + np.cos(np.radians(turn_deg)) ** 2)
        assert_allclose(thin, DEPTHS[:3] * phase / (4 * np.pi * view), rtol=1e-4)


@SOLVERS
@pytest.mark.parametrize("absorbed", [0.0, 1e-12])
def test_a_white_world_returns_all_light(general, absorbed):
    cosines, weights = quadrature(6)
    flux = sum(
        2
        * np.pi
        * cosine
        * weight
        * slab([absorbed * DEPTHS, DEPTHS], general, (40.0, view, azimuth), 1.0)
        / 4
        for cosine, weight, view in zip(cosines, weights, NODES_DEG, strict=True)
        for azimuth in (0.0, 90.0, 180.0, 270.0)
    )
    assert_allclose(flux, np.cos(np.radians(40)), rtol=5e-5)


@slow
@SOLVERS
def test_gradients_in_the_singular_limits(general, measured):
    @jax.jit
    def slopes(depths, angles):
        return jax.grad(lambda depths: slab(depths, general, angles).sum())(depths)

    worst = 0.0
    first, second, _ = NODES_DEG
    for angles in [(40.0, 20.0, 60.0), (first, first, 0.0), (second, first, 30.0), (0.0, 0.0, 0.0)]:
        for albedo in (0.0, 0.5, 1.0):
            depths = np.outer([1 - albedo, albedo], DEPTHS)
            found, value = np.asarray(slopes(depths, angles)), slab(depths, general, angles)
            assert np.isfinite(found).all()
            for row in range(2):
                # The thicker a bright layer, the less absorption it takes to darken it.
                scale = 1 / (1 + DEPTHS) if albedo == 1 and row == 0 else 1 + DEPTHS / 100
                errors = []
                # In the thickest white layer, the smaller step is lost in rounding.
                for step in (1e-3 * scale, 1e-4 * scale):
                    near, far = (
                        slab(depths + k * np.eye(2)[row, :, None] * step, general, angles)
                        for k in (1, 2)
                    )
                    wanted = (4 * near - far - 3 * value) / (2 * step)
                    errors.append(np.abs(found[row] - wanted) / (np.abs(wanted) + 1e-6))
                worst = max(worst, np.min(errors, axis=0).max())
    measured(f"within {worst:.0e} of finite differences")
    assert worst < 4e-5


@slow
@pytest.mark.parametrize("general", [False, True])
def test_every_derivative_in_both_modes_and_under_vmap(general, measured):
    layers = typical_layers(np.array([300.0, 310.0, 330.0]))
    haze = Aerosol(0.01 + 0 * layers.rayleigh, jnp.array([1.0, 1.5, 1.0, 0.5, 0.2, 0.1]))
    layers = jax.tree.map(jnp.asarray, layers._replace(aerosols=(haze,) * general))
    inputs, solver = (layers, 0.2, 0.4, 0.7, Angles(75.0, 30.0, 50.0)), Solver(4, not general)

    def model(layers, albedo, fraction, cloud_albedo, angles):
        return radiance(layers, Surface(albedo, Cloud(fraction, 1, cloud_albedo)), angles, solver)

    leaves, structure = jax.tree.flatten(inputs)
    random = np.random.default_rng(0)
    changes = [1e-5 * leaf * random.uniform(0.5, 1, np.shape(leaf)) for leaf in leaves]

    def along(amounts):
        moved = (
            leaf + a * change for leaf, a, change in zip(leaves, amounts, changes, strict=True)
        )
        return model(*structure.unflatten(moved))

    units, zero = np.eye(len(leaves)), np.zeros(len(leaves))
    up, down = np.split(jax.jit(jax.vmap(along))(np.vstack([units, -units])), 2)

    # One linearisation serves both modes, and so compiles once.
    @jax.jit
    def jacobians(at):
        value, push = jax.linearize(along, at)
        pull = jax.linear_transpose(push, at)
        return jax.vmap(push, 0, 1)(units), jax.vmap(pull)(jnp.eye(value.size))[0]

    forward, reverse = jacobians(zero)
    error = (np.abs(forward - (up - down).T / 2).max(axis=0) / np.abs(forward).max(axis=0)).max()
    measured(f"within {error:.0e} of finite differences")
    assert error < 1e-4
    assert_allclose(reverse, forward, rtol=1e-6, atol=1e-18)


@slow
def test_second_derivatives():
    def model(absorption):
        return slab([absorption[None], jnp.array([0.5])], False, solver=Solver(4, False))[0]

    near = np.array([model(jnp.asarray(0.1 + step)) for step in (-1e-4, 0, 1e-4)])
    assert_allclose(jax.grad(jax.grad(model))(0.1), np.diff(near, 2)[0] / 1e-8, rtol=1e-5)


@slow
def test_the_two_solvers_agree_with_polarisation_and_a_cloud(measured):
    layers, surface = typical_layers(np.arange(270.0, 341.0, 10.0)), Surface(0.1, Cloud(0.6, 1))
    hazy = layers._replace(aerosols=(Aerosol(0 * layers.rayleigh, [1.0]),))
    angles = Angles(86.0, 50.0, 130.0)
    air, general = (radiance(each, surface, angles) for each in (layers, hazy))
    measured(f"within {np.abs(air / general - 1).max():.0e}")
    assert_allclose(air, general, rtol=2e-6)
    above = Layers(
        layers.boundary_km[1:], layers.absorption[1:], layers.rayleigh[1:], layers.depolarisation
    )
    # The angles hold at the ground, so only flat layers make a cloud exactly a higher ground.
    flat = Solver(sphericity="plane-parallel")
    overcast = radiance(layers, Surface(0.1, Cloud(1.0, 1)), angles, flat)
    assert_allclose(overcast, radiance(above, Surface(0.8), angles, flat), rtol=1e-9)


def test_night_and_broken_limits_give_nan():
    depths = [0.1 + 0 * DEPTHS, 0.1 + 0 * DEPTHS]
    assert (slab(depths, False, (89.9, 20.0, 0.0)) > 0).all()
    for angles in [(90.0, 20.0, 0.0), (95.0, 20.0, 0.0), (40.0, 90.0, 0.0), (-1.0, 0.0, 0.0)]:
        assert np.isnan(slab(depths, False, angles)).all()
    assert np.isnan(slab([10 * DEPTHS, DEPTHS], False)).tolist() == [False] * 12 + [True]


def test_wrong_shapes_and_settings_are_named():
    good = Layers([0.0, 1.0], [[0.1, 0.2]], [[0.1, 0.2]])
    for layers, cause in [
        (good._replace(boundary_km=[0.0, 1.0, 2.0]), "one layer fewer"),
        (good._replace(rayleigh=[[0.1]]), r"rayleigh has shape \(1, 1\)"),
        (good._replace(aerosols=(Aerosol([[0.1, 0.1]], np.ones((3, 2))),)), "expansion has shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            radiance(layers, Surface(0.1), Angles(0.0, 0.0, 0.0))
    with pytest.raises(InputError, match="streams must be even"):
        Solver(5)


@slow
def test_acceleration_holds_far_from_the_atmosphere_it_was_planned_for(measured):
    nm = np.arange(265.0, 330.0, 0.05)
    plan, errors = Acceleration.plan(typical_layers(nm)), []
    for latitude, month, albedo, cloudy, *angles in [
        (0.0, 1, 0.02, 0.0, 10.0, 50.0, 0.0),
        (-85.0, 10, 0.95, 0.0, 80.0, 30.0, 120.0),
        (75.0, 3, 0.05, 0.7, 70.0, 5.0, 60.0),
        (30.0, 7, 0.1, 1.0, 45.0, 45.0, 170.0),
    ]:
        scene = (
            typical_layers(nm, latitude, month),
            Surface(albedo, Cloud(cloudy, 1)),
            Angles(*angles),
        )
        errors.append(np.abs(radiance(*scene, acceleration=plan) / radiance(*scene) - 1).max())
    measured(f"within {100 * max(errors):.3f} %")
    assert max(errors) < 3e-4


@SOLVERS
def test_a_grazing_beam_is_right_or_nan(general):
    def seen(view_deg, above=0.0, thickest=1):
        rayleigh = np.array([[0.9], [above]])
        aerosols = (Aerosol(np.zeros((2, 1)), [1.0]),) * general
        layers = Layers([0.0, 1.0, 2.0], np.zeros((2, 1)), rayleigh, 0.0, aerosols)
        solver = Solver(4, False, "plane-parallel", thickest=thickest)
        return radiance(layers, Surface(0.3), Angles(60.0, view_deg, 90.0), solver)

    assert np.isnan(seen(89.99))
    assert_allclose(seen(89.0), seen(88.9), rtol=0.01, equal_nan=False)
    # The lower layer is beyond the limit, but the line of sight does not reach it.
    assert_allclose(seen(89.99, above=0.009), seen(89.988, above=0.009), rtol=0.01, equal_nan=False)


@SOLVERS
def test_an_albedo_may_pass_one_until_the_reflections_diverge(general):
    depths = [np.zeros(DEPTHS.size), np.ones(DEPTHS.size)]
    albedo = np.r_[-0.1, np.linspace(1.0, 2.0, 9), 2.5, 5.0, 80.0]  # the spherical albedo is 0.45
    found = slab(depths, general, albedo=albedo)
    assert (np.diff(found[:10], prepend=0) > 0).all() and np.isnan(found[10:]).all()


def test_metres_and_negative_scattering_give_nan():
    layers = Layers([0.0, 3.0, 40.0], np.full((2, 2), 0.1), np.array([[0.3, -0.3], [0.7, 0.7]]))
    scene = Surface(0.1), Angles(60.0, 20.0, 90.0), Solver(4, False)
    assert np.isnan(radiance(layers, *scene)).tolist() == [False, True]
    assert np.isnan(radiance(layers._replace(boundary_km=[0.0, 3e3, 4e4]), *scene)).all()


@pytest.mark.parametrize("stokes_count", [1, 3])
def test_reverse_rules_of_the_block_matrices(stokes_count):
    random = np.random.default_rng(0)
    left, right, weights = (
        Bordered(
            jnp.asarray(random.uniform(0, 0.2, (4 + stokes_count, 5, 2))),
            *jnp.asarray(random.uniform(0, 1, (2, 2))),
        )
        for _ in range(3)
    )

    def gradient(rules):
        def total(left, right):
            times, invert = rules
            return sum(map(jnp.vdot, times(invert(left.plus_one()), right), weights))

        return jax.tree.leaves(jax.jit(jax.grad(total, (0, 1)))(left, right))

    for written, automatic in zip(gradient(REVERSE), gradient(FORWARD), strict=True):
        assert_allclose(written, automatic, atol=1e-13)


def test_signs_of_q_and_u_follow_from_the_plane_of_scattering():
    thin = Layers([0.0, 1.0], [[0.0]], [[1e-6]])
    found = stokes(thin, Surface(0.0), Angles(60.0, 30.0, 50.0), Solver(4, True, thickest=1))[:, 0]

    def direction(zenith_deg, azimuth_deg):
        zenith, azimuth = np.radians([zenith_deg, azimuth_deg])
        return np.r_[np.sin(zenith) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.cos(zenith)]

    # Light scattered once by air is polarised along the normal of that plane.
    sun, view = direction(60, 0), direction(30, 50)
    a, b = np.array([direction(120, 50), direction(90, 140)]) @ np.cross(sun, view)
    expected = np.array([b**2 - a**2, 2 * a * b]) / (1 + (sun @ view) ** 2)
    assert_allclose(found[1:] / found[0], expected, rtol=1e-4)
