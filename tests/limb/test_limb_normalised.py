"""Limb images with no absolute level, and with no air."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from limb_support import TYPICAL, medium_of, sasktran_radiance
from ozone_support import rms

import gomosjax
from gomosjax import InputError, InputWarning, load_recipe
from gomosjax._files.conventions import NORMALISED, SUN_NORMALISED
from gomosjax._files.conventions import OZONE_DENSITY as OZONE
from gomosjax.limb import Sight, simulate
from gomosjax.limb.aerosol import first_aerosol
from gomosjax.limb.air import MODES, AirModes
from gomosjax.limb.algorithm import LimbAlgorithm
from gomosjax.limb.images import Images
from gomosjax.limb.model_errors import pattern_count
from gomosjax.limb.optics import LEVEL_KM, Spectroscopy, to_levels
from gomosjax.limb.simulator import _radiance
from gomosjax.limb.single_image import OzoneFit
from gomosjax.limb.weighting_functions import View
from gomosjax.physics.atmosphere.background import hydrostatic_temperature_k

RECIPE = load_recipe("omps-nasa")
NM = [302, 312, 322, 353, 510, 600, 672, 745, 868]
MIDDLE = slice(8, 39)  # 20-50 km


def images(**settings):
    found, truth = simulate(**{"noise": False} | settings)
    return found.isel(spectral=np.isin(found.wavelength, NM)), truth[OZONE].values[0, 12:54]


def normalised(given):
    radiance = given[SUN_NORMALISED]
    ratio = (radiance / radiance.isel(vertical=35)).assign_attrs(units="1")
    return given.assign({NORMALISED: ratio}).drop_vars(SUN_NORMALISED)


def airless(given):
    return given.drop_dims("background_level")


def prepared(given, recipe="omps-nasa"):
    return next(
        iter(Images(given, load_recipe(recipe), LimbAlgorithm(load_recipe(recipe)).cross_sections))
    )


def test_normalised_images_are_read_plotted_and_said_to_be(tmp_path):
    gomosjax.write(normalised(images()[0]), tmp_path / "images.nc")
    found = gomosjax.read(tmp_path / "images.nc")
    assert prepared(found).fallback == 4 and prepared(airless(found)).fallback == 5
    assert gomosjax.plot(found).axes[0].get_xlabel() == "normalised radiance"
    for recipe, cause in (("omps-usask", "near 292.43"), ("omps-iup", "at 321-330")):
        listed = f"{cause} nm.*it has 302, 312, 322, 353, 510, 600, 672, 745, 868 nm"
        with pytest.raises(InputError, match=f"images.nc: .*{listed}"), pytest.warns(InputWarning):
            gomosjax.retrieve(found, recipe=recipe)


def test_changes_of_the_air_keep_it_in_hydrostatic_balance():
    modes = AirModes.of(RECIPE.air, TYPICAL.temperature_k, np.ones(MODES))
    amounts = 0.1 * np.random.default_rng(0).normal(size=modes.log_density.shape[1])
    km, warming_k = np.arange(0, 70.01, 0.05), modes.temperature_k @ amounts

    def kelvin(more, warmer_k):
        cm3 = np.exp(np.interp(km, LEVEL_KM, np.log(TYPICAL.air_cm3) + more))
        return hydrostatic_temperature_k(km, cm3, TYPICAL.temperature_k[70] + warmer_k, 45.0)[::20]

    found = kelvin(modes.log_density @ amounts, warming_k[70]) - kelvin(0, 0)
    assert np.abs(warming_k).max() > 0.5
    np.testing.assert_allclose(found, warming_k[:71], atol=0.03)


@pytest.mark.slow
def test_jacobian_of_the_whole_state_matches_finite_differences():
    image, random = prepared(airless(normalised(images()[0]))).image, np.random.default_rng(0)
    sigmas, to_state = ravel_pytree(jax.jit(lambda: OzoneFit.of(RECIPE, image).prior_sigmas())())
    patterns = 0.01 * random.normal(size=(*image.measured.used.shape, pattern_count(RECIPE)))

    @jax.jit
    def rows(vector):
        return OzoneFit.of(RECIPE, image).rows(first_aerosol(RECIPE), patterns, to_state(vector))

    at = 0.1 * random.normal(size=sigmas.size)
    jacobian, moves = rows(at)[:, :-1], to_state(jnp.asarray(random.normal(size=sigmas.size)))
    for name in ("ozone", "other_gases", "albedo", "air", "model_errors"):
        still = jax.tree.map(jnp.zeros_like, moves)
        move = ravel_pytree(still._replace(**{name: getattr(moves, name)}))[0]
        expected = (rows(at - 1e-5 * move) - rows(at + 1e-5 * move))[:, -1] / 2e-5
        np.testing.assert_allclose(jacobian @ move, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_an_unknown_albedo_stays_at_its_prior_and_enters_the_uncertainty(measured):
    scenes = [images(albedo=albedo, solar_zenith_deg=40.0) for albedo in (0.3, 0.05, 0.9)]
    known = gomosjax.retrieve([given for given, _ in scenes], recipe="omps-nasa")
    found = gomosjax.retrieve([normalised(given) for given, _ in scenes], recipe="omps-nasa")
    np.testing.assert_allclose(known.effective_albedo, [0.3, 0.05, 0.9], atol=0.02)
    np.testing.assert_allclose(found.effective_albedo, 0.3, atol=0.01)
    assert (found.status == 0).all() and (found.fallback == 4).all()
    change = (found[OZONE] / known[OZONE] - 1).values[:, MIDDLE]
    measured(f"albedos of 0.05 and 0.9 move ozone by at most {100 * abs(change).max():.1f} %")
    assert abs(change[0]).max() < 0.005 and abs(change).max() < 0.035
    wider = (found[f"{OZONE}_uncertainty"] / known[f"{OZONE}_uncertainty"]).values[0]
    assert wider.min() > 0.995 and wider.max() > 1.002


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["omps-iup", "omps-usask"])
def test_the_other_recipes_take_normalised_images_without_air(recipe):
    given, truth = simulate(noise=False, count=1 if recipe == "omps-iup" else 3, step_deg=1.1)
    kept = [292, 297, 302, 306, 311, 316, 322, 326, 330, 350, 353, 450, 600, 672, 678, 745, 868]
    given = given.isel(spectral=np.isin(given.wavelength, [*kept, *range(498, 690, 12)]))
    found = gomosjax.retrieve(airless(normalised(given)), recipe=recipe).isel(time=0)
    middle = (abs(found.altitude - 35e3) <= 15e3).values
    np.testing.assert_allclose(found[OZONE][middle], truth[OZONE][0, 20:51], rtol=0.02)
    assert found.fallback == 5 and abs(found.effective_albedo - 0.3) < 0.01


@pytest.mark.slow
def test_tropical_troposphere_is_flagged_but_leaves_the_status():
    found = gomosjax.retrieve(images(latitude_deg=0.0)[0], recipe="omps-nasa").isel(time=0)
    flagged_km = found.altitude[found[f"{OZONE}_validity"] & 8 != 0] / 1e3
    assert found.status == 0 and flagged_km.size > 0 and flagged_km.max() < 19


@pytest.mark.slow
def test_air_is_corrected_from_the_radiances_of_sasktran2(measured):
    """A warming of 15 K at 42 km, over a cooling, in air that is integrated here by itself."""
    pytest.importorskip("sasktran2", reason="needs the dev extra")
    kelvin = TYPICAL.temperature_k + 15 * np.exp(-(((LEVEL_KM - 42) / 5) ** 2))
    kelvin -= 12 * np.exp(-(((LEVEL_KM - 54) / 5) ** 2))
    thinning = 33.9 * (1 / kelvin - 1 / TYPICAL.temperature_k) * np.gradient(LEVEL_KM)
    factor = np.exp(thinning / 2 - thinning.cumsum()) * TYPICAL.temperature_k / kelvin
    true = TYPICAL._replace(air_cm3=factor * TYPICAL.air_cm3, temperature_k=kelvin)
    given = images()[0]
    sight = Sight(given.altitude.values, 55.0, 60.0)
    seen = sasktran_radiance(
        medium_of(NM, true, refracting=True), 0.3, sight, "SuccessiveOrders", 8
    )
    given[SUN_NORMALISED][0] = View.of(sight, true, 1.5).blur @ seen
    fitted, trusted = (
        gomosjax.retrieve(normalised(each), recipe="omps-nasa").isel(time=0, vertical=MIDDLE)
        for each in (airless(given), given)
    )
    ratio = (true.ozone_cm3 / true.air_cm3)[20:51]
    errors = [
        rms(100 * (e[OZONE] / e.number_density / ratio - 1).values) for e in (fitted, trusted)
    ]
    measured("mixing ratio {:.1f} % rms; {:.1f} % if the air is trusted".format(*errors))
    # The radiances give the shape of the air above 35 km, and not its level.
    left, before = (
        np.std(np.log(e.number_density / true.air_cm3[20:51]).values[15:])
        for e in (fitted, trusted)
    )
    measured(f"shape of the air at 35-50 km {100 * left:.1f} % rms, from {100 * before:.1f} %")
    assert left < before / 2
    assert errors == pytest.approx([3.4, 5.1], rel=0.1)
    assert left < 0.004 and before == pytest.approx(0.035, rel=0.1)
    assert errors[0] < errors[1] and trusted.number_density_uncertainty.isnull().all()
    sigmas = abs(fitted.number_density - true.air_cm3[20:51]) / fitted.number_density_uncertainty
    measured(f"the air is within {sigmas.max().item():.1f} sigma")
    assert sigmas.max() < 2


@pytest.mark.slow
def test_errors_match_the_scatter_over_noise_air_albedo_and_ozone(measured):
    """Each truth is drawn from the recipe's own priors, so this checks the algebra."""
    given, random, draws, truths = airless(images()[0]), np.random.default_rng(3), [], []
    optics = Spectroscopy(
        RECIPE, LimbAlgorithm(load_recipe("omps-nasa")).cross_sections, np.array(NM, float)
    )
    modes, root = (
        AirModes.of(RECIPE.air, TYPICAL.temperature_k, np.ones(MODES)),
        np.linalg.cholesky(np.linalg.inv(RECIPE.precision())),
    )
    view = View.of(Sight(given.altitude.values, 55.0, 60.0), TYPICAL, 1.5)
    for _ in range(30):
        amounts = random.normal(size=modes.log_density.shape[1])
        ozone = (1 + to_levels(RECIPE.state_km) @ root @ random.normal(size=len(root))).clip(0.05)
        true = TYPICAL._replace(
            air_cm3=TYPICAL.air_cm3 * np.exp(modes.log_density @ amounts),
            temperature_k=TYPICAL.temperature_k + modes.temperature_k @ amounts,
            ozone_cm3=TYPICAL.ozone_cm3 * ozone,
        )
        seen = _radiance(view, optics.optics(true), jnp.asarray(random.uniform()))
        noisy = given[SUN_NORMALISED].copy(data=[seen * random.normal(1, 0.005, seen.shape)])
        draws.append(normalised(given.assign({SUN_NORMALISED: noisy})))
        truths.append([true.ozone_cm3[20:51], true.air_cm3[20:51]])
    found = gomosjax.retrieve(draws, recipe="omps-nasa").isel(vertical=MIDDLE)
    ozone, air = (
        rms(((found[name] - true) / found[f"{name}_uncertainty"]).values)
        for name, true in zip((OZONE, "number_density"), np.swapaxes(truths, 0, 1), strict=True)
    )
    measured(f"ozone {ozone:.2f}, air {air:.2f}")
    # The air's errors are much the same at all levels, so 30 draws know their size to 13 %.
    assert ozone == pytest.approx(1, abs=0.15) and air == pytest.approx(1, abs=0.3)
