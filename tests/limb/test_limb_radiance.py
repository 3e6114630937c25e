import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limb_support import ACROSS_DEG, TYPICAL, medium_of, refined, sasktran_radiance
from scipy.special import k1e
from scipy.stats import lognorm

from gomosjax import InputError
from gomosjax.limb import Sight, radiance
from gomosjax.limb.forward_model import BOUNDARY_KM, Light, _radiance
from gomosjax.limb.optics import LEVEL_KM
from gomosjax.limb.paths import POINT_RAD
from gomosjax.limb.shells import diffuse_moments
from gomosjax.limb.weighting_functions import Across, View, linearise
from gomosjax.physics.scattering.field import Streams, diffuse_streams
from gomosjax.physics.spectroscopy.mie import lognormal_spheres

KM = np.linspace(15.0, 55.0, 12)
SUNS = [(30.0, 60.0), (60.0, 160.0), (80.0, 20.0), (87.0, 140.0)]
MEDIUM = medium_of([292.0, 302, 312, 322, 350, 510, 600, 745])


@pytest.fixture
def sk():
    return pytest.importorskip("sasktran2", reason="needs the dev extra")


def test_thin_exponential_air_has_its_closed_form():
    km = np.linspace(0, 100, 401)
    air = 1e-9 * np.exp(-km / 5)[:, None]
    thin = MEDIUM._make((km, 0 * air, air, 0 * air, np.ones((1, 1)), 0.0, 0.0))
    radius = 6371 + KM[:6]
    column = 2e-9 * np.exp(-KM[:6] / 5) * radius * k1e(radius / 5)
    phase = 0.75 * (1 + (np.sin(np.radians(40)) * np.cos(np.radians(30))) ** 2)
    found = radiance(thin, 0.0, Sight(KM[:6], 40.0, 30.0), multiple_scattering=False)
    np.testing.assert_allclose(found[:, 0], column * phase / (4 * np.pi), rtol=4e-4)


def test_broken_limits_give_nan_or_an_error():
    low = radiance(MEDIUM, 0.3, Sight(np.r_[1.0, KM[1:]], 30.0, 0.0), False)
    assert np.isnan(low[0]).all() and (low[1:] > 0).all()
    assert np.isnan(radiance(MEDIUM, 0.3, Sight(1e3 * KM, 30.0, 0.0), False)).all()
    assert np.isnan(radiance(MEDIUM, 0.3, Sight(KM, 95.0, 0.0), False)).all()
    with pytest.raises(InputError, match="level, wavelength"):
        radiance(MEDIUM._replace(aerosol_per_km=np.zeros(77)), 0.3, Sight(KM, 30.0, 0.0))


@pytest.mark.parametrize("refracting", [False, True])
def test_single_scattering_matches_sasktran2(sk, refracting, measured):
    medium = MEDIUM._replace(refractivity=refracting * 1.087e-23 * TYPICAL.air_cm3)
    errors = [
        radiance(medium, 0.3, sight, False)
        / sasktran_radiance(refined(medium, 4), 0.3, sight, "NoSource")
        for sight in (Sight(KM, *sun) for sun in SUNS)
    ]
    measured(f"{100 * np.abs(np.array(errors) - 1).max():.3f} %")
    np.testing.assert_allclose(errors, 1, atol=6e-4)


def flat_radiance(*arguments):
    """With the diffuse light of an endless Earth, as in SASKTRAN2's discrete ordinates."""
    with pytest.MonkeyPatch.context() as patch:
        flat = partial(diffuse_moments, earth_radius_km=1e12)
        patch.setattr(sys.modules[radiance.__module__], "diffuse_moments", flat)
        return _flat_radiance(*arguments, True)


_flat_radiance = eqx.filter_jit(lambda *given: _radiance.__wrapped__(*given))


@pytest.mark.slow
def test_diffuse_light_of_flat_layers_matches_sasktran2(sk, measured):
    errors = [
        flat_radiance(MEDIUM, np.array(albedo), sight) / sasktran_radiance(MEDIUM, albedo, sight)
        for sight in (Sight(KM, *np.array(sun)) for sun in SUNS)
        for albedo in (0.0, 0.8)
    ]
    measured(f"{100 * np.abs(np.array(errors) - 1).max():.2f} %")
    np.testing.assert_allclose(errors, 1, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("sun", SUNS)
def test_multiple_scattering_matches_spherical_successive_orders(sk, sun, measured):
    errors, flat_errors = [], []
    for albedo in (0.0, 0.8):
        sight = Sight(KM, *np.array(sun))
        peer = sasktran_radiance(MEDIUM, albedo, sight, "SuccessiveOrders", streams=8)
        errors.append(np.abs(radiance(MEDIUM, albedo, sight) / peer - 1).max())
        flat_errors.append(np.abs(flat_radiance(MEDIUM, np.array(albedo), sight) / peer - 1).max())
    measured(f"{100 * max(errors):.1f} %; with flat layers {100 * max(flat_errors):.1f} %")
    assert max(errors) < min(0.02, max(flat_errors))
    assert max(flat_errors) < 0.1


def test_a_bright_ground_under_no_air_fills_the_cone_below_the_horizon():
    shape = (BOUNDARY_KM.size, 4, 3, 1, 1)
    even = jnp.zeros(shape).at[:, :, 0].set(1.0)
    flat = Streams(jnp.zeros(shape), even, jnp.zeros((BOUNDARY_KM.size - 1, 1)))
    mean = diffuse_moments(BOUNDARY_KM, flat)[:, 0, 0, 0]
    horizon = np.sqrt(1 - (6371 / (6371 + BOUNDARY_KM)) ** 2)
    np.testing.assert_allclose(mean, (1 - horizon) / 2, atol=1e-6)


def test_diffuse_light_follows_the_direction_of_the_sun():
    def light(cosine):
        scattering = jnp.array([0.3, 0.2, 0.15]).reshape(3, 1, 1)
        km, extinction = jnp.array([0.0, 10.0]), jnp.full((1, 1), 0.4)
        return diffuse_streams(km, extinction, scattering, jnp.array([0.3]), cosine[None]).up

    with_slope = jax.jit(lambda cosine: jax.jvp(light, (cosine,), (1.0,)))
    expected = (with_slope(0.5 + 1e-5)[0] - with_slope(0.5 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(with_slope(0.5)[1], expected, atol=1e-8)
    assert np.isfinite(with_slope(1.0)[1]).all()


def test_field_of_view_is_centred_at_the_ends_of_an_image_and_beside_a_gap():
    km = np.r_[20.0:30, 33:40, 40.3, 41.7, 43]
    blur = View.of(Sight(km, 50.0, 0.0), TYPICAL, 1.5).blur
    np.testing.assert_allclose(blur @ np.exp(-km / 7), np.exp(-km / 7), rtol=0.006)
    np.testing.assert_allclose(blur[5] @ (km - 25) ** 2, (1.5 / 2.3548) ** 2, rtol=0.02)


def test_mie_matches_sasktran2(sk, measured):
    nm = np.array([300.0, 745.0])
    nm2, expansion = lognormal_spheres(nm, 100.0, 1.6, 1.44)
    sizes = lognorm(np.log(1.6), scale=100.0)
    peer = sk.mie.integrate_mie(
        sk.mie.LinearizedMie(), sizes, lambda _: 1.44 + 0j, nm, compute_coeffs=True
    )
    measured(f"{100 * np.abs(nm2 / peer.xs_scattering.values - 1).max():.3f} %")
    np.testing.assert_allclose(nm2, peer.xs_scattering, rtol=4e-5)
    np.testing.assert_allclose(expansion[:8].T, peer.lm_a1[:, :8], atol=5e-3)


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    bump = np.exp(-(((LEVEL_KM - 28) / 9) ** 2))[:, None]

    def logarithm(x):
        coefficients = (v * (1 + bump * own) for v, own in zip(MEDIUM[1:4], x, strict=False))
        medium = MEDIUM._make((LEVEL_KM, *coefficients, *MEDIUM[4:]))
        return jnp.log(radiance(medium, 0.3 + x[3], Sight(KM + 0.1 + x[4], 60 + x[5], 40 + x[6])))

    steps = np.diag([1e-5] * 4 + [1e-3] * 3)  # rounding in the paths needs a longer step
    expected = np.stack([(logarithm(h) - logarithm(-h)) / (2 * h.sum()) for h in steps], axis=-1)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(logarithm))(steps[0] * 0), expected, atol=1e-5)
    gradient = jax.jit(jax.grad(lambda x: logarithm(x).sum()))(steps[0] * 0)
    np.testing.assert_allclose(gradient, expected.sum(axis=(0, 1)), rtol=1e-5)


@pytest.mark.slow
def test_jacobians_of_the_retrievals(sk, measured):
    sight, ozone = Sight(KM, 60.0, 40.0), MEDIUM.absorption_per_km
    view = View.of(sight, TYPICAL._replace(air_cm3=0 * LEVEL_KM), 0.0)
    hats = np.transpose([np.interp(np.degrees(POINT_RAD), ACROSS_DEG, u) for u in np.eye(45)])

    @jax.jit
    def slopes(factor, albedo, excess):
        paths, medium = view.trace(), MEDIUM._replace(absorption_per_km=ozone * factor[:, None])
        light = Light.of(medium, paths.scattering_cosine)
        return linearise(view, paths, light, albedo, Across(hats, excess, ozone))

    random = np.random.default_rng(0)
    at = np.ones(77), 0.3, np.outer(0.3 * np.tanh(ACROSS_DEG), np.ones(77))
    found, moves = slopes(*at), [random.normal(size=np.shape(each)) for each in at]
    predicted = (
        np.einsum("rlw,lw,l->rw", found.absorption, ozone, moves[0]),
        found.albedo * moves[1],
        np.tensordot(found.across, moves[2]),
    )
    for which, expected in enumerate(predicted):
        above, below = (
            slopes(*(x + h * (n == which) * moves[n] for n, x in enumerate(at))).value
            for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose((above - below) / 2e-5, expected, atol=1e-6)

    # In the ultraviolet the light is scattered once, which SASKTRAN2 gives in two dimensions.
    even, uneven = slopes(*at[:2], 0 * at[2]), ozone * (1 + at[2][..., None])
    peer = np.log(
        sasktran_radiance(MEDIUM, 0.3, sight, "NoSource", across=uneven)
        / sasktran_radiance(MEDIUM, 0.3, sight, "NoSource")
    )[:, :2]
    assert np.abs(peer).max() > 0.1
    np.testing.assert_allclose((found.value - even.value)[:, :2], peer, atol=0.01)

    bump = 0.01 * np.exp(-(((LEVEL_KM - 33) / 4) ** 2))[:, None] * ozone
    above, below = (
        np.log(
            sasktran_radiance(
                refined(MEDIUM._replace(absorption_per_km=ozone + b), 2), 0.3, sight, streams=8
            )
        )
        for b in (bump, -bump)
    )
    ours = 2 * np.einsum("rlw,lw->rw", even.absorption, bump)
    error = (np.abs(ours - above + below).max(axis=0) / np.abs(ours).max(axis=0))[2:].max()
    measured(f"{100 * error:.1f} % of the peak")
    assert error < 0.03
