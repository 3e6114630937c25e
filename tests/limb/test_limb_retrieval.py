import netCDF4
import numpy as np
import pytest
from limb_support import (
    ACROSS_DEG,
    TYPICAL,
    medium_of,
    sasktran_radiance,
    write_omps,
)
from ozone_support import rms
from support import write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, load_recipe
from gomosjax._files.conventions import OZONE_DENSITY as OZONE
from gomosjax._files.conventions import SUN_NORMALISED as RADIANCE
from gomosjax.limb import Sight, simulate, vectors
from gomosjax.limb.algorithm import LimbAlgorithm
from gomosjax.limb.images import Images
from gomosjax.limb.inputs import Projection
from gomosjax.limb.optics import LEVEL_KM
from gomosjax.limb.orbits import stretches

RECIPES = ["omps-nasa", "omps-iup", "omps-usask"]
COUNT, STEP_DEG = 16, 1.1
OUTSIDE = np.interp(LEVEL_KM, [15, 25, 35, 50], [0.7, 0.85, 1.2, 0.9]) * TYPICAL.ozone_cm3
INSIDE = (1 - 0.6 * np.exp(-(((LEVEL_KM - 22) / 8) ** 2))) * OUTSIDE


@pytest.fixture(scope="module")
def orbit():
    images = simulate(count=COUNT, step_deg=STEP_DEG, noise=False)[0]
    fewer = [292, 297, 302, 306, 311, 316, 322, 326, 330, 350, 353, 450, 745, 868]
    nm = images.wavelength.values
    kept = np.isin(nm, [*fewer, *range(498, 690, 12), 600, 672, 678])
    return images.isel(spectral=kept)


def prepared(images, recipe="omps-nasa"):
    return list(
        Images(images, load_recipe(recipe), LimbAlgorithm(load_recipe(recipe)).cross_sections)
    )


def with_radiance(images, values):
    return images.assign({RADIANCE: images[RADIANCE].copy(data=values + 0 * images[RADIANCE])})


def error_percent(found, truth_cm3):
    truth = np.array([np.interp(found.altitude[0], 1e3 * LEVEL_KM, t) for t in truth_cm3])
    return 100 * (found[OZONE].values / truth - 1), found.altitude.values[0] / 1e3


@pytest.mark.parametrize("version", ["2.5", "2.6"])
def test_level_1g_reads_and_plots(orbit, version, tmp_path):
    given = with_radiance(orbit, orbit[RADIANCE].where(orbit.altitude > 6))
    path = write_omps(tmp_path, given, version)
    found = gomosjax.read(path)
    for name in (RADIANCE, "wavelength", "latitude", "sensor_azimuth_angle", "solar_azimuth_angle"):
        np.testing.assert_allclose(found[name], given[name], rtol=1e-6, atol=1e-12)
    np.testing.assert_array_equal(found.datetime, given.datetime)
    assert (f"{RADIANCE}_uncertainty" in found) == (version == "2.6")
    np.testing.assert_allclose(prepared(found)[0].profiles.air_cm3, TYPICAL.air_cm3, rtol=1e-6)
    assert gomosjax.plot(found, row=3).axes[0].lines

    companion = next(tmp_path.glob("*ANC*"))
    companion.write_bytes(companion.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"L1G.*its companion OMPS-NPP_LP-L1-ANC"):
        gomosjax.read(path)
    companion.unlink()
    assert prepared(gomosjax.read(path))[0].fallback == 1
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="L1G"):
        gomosjax.read(path)


@pytest.mark.parametrize(
    "flags", [np.array([0, 2**21, 16]), np.array(["00000", "00001", "30000"], object)]
)
def test_quality_flags_of_level_1g_are_kept(orbit, flags, tmp_path):
    path = write_omps(tmp_path, orbit.isel(time=slice(3)), "2.6")
    with netCDF4.Dataset(path, "a") as file:
        group, kind = file["GEOLOCATION_DATA"], str if flags.dtype == object else "u4"
        images = group.createDimension("images", 3)
        group.createVariable("SwathLevelQualityFlags", kind, [images])[:] = flags
    assert [each.input_flags for each in prepared(gomosjax.read(path))] == list(map(int, flags))


def test_the_cloud_threshold_follows_the_wavelengths(tmp_path):
    cloudy = simulate(cloud_top_km=16.0, aerosol_factor=0.3, noise=False)[0]
    near = 'extends = "omps-nasa"\naerosol.cloud_nm = [672.0, 745.0]'
    (found,) = prepared(cloudy, write_recipe(tmp_path, near))
    assert abs(found.cloud_km - 16) <= 1.5
    (found,) = prepared(cloudy, write_recipe(tmp_path, near + "\naerosol.cloud_per_km = 0.5"))
    assert np.isnan(found.cloud_km)


def test_normalisation_carries_its_covariance():
    recipe, km = load_recipe("omps-nasa"), np.arange(10.5, 60)
    nm, random = np.array([302.0, 312, 322, 353, 510, 600, 675]), np.random.default_rng(1)
    sigma = random.uniform(0.002, 0.02, (km.size, nm.size))
    misfit = sigma * random.normal(size=sigma.shape)
    measured, _, count, _ = vectors.measurement(recipe, km, nm, misfit, sigma)
    colours = [(np.eye(7)[3] - np.eye(7)[n], 28.5, 52.5, 55.5) for n in range(3)]
    rows = np.array(
        [
            np.outer(1.0 * (km == ray) - (km == top), weights).ravel()
            for weights, low, high, top in [
                *colours,
                ([0, 0, 0, 0, 0.5, -1, 0.5], 12.5, 37.5, 40.5),
            ]
            for ray in np.arange(low, high + 1)
        ]
    )
    y, covariance = rows @ misfit.ravel(), rows * sigma.ravel() ** 2 @ rows.T
    found = (
        Projection.of(recipe.replace({"ozone": {"noise_floor": 0}}), measured)(misfit[..., None])
        ** 2
    ).sum()
    assert count == len(rows) and found == pytest.approx(y @ np.linalg.solve(covariance, y))


def test_unusable_images_and_breaks_in_the_track(orbit):
    images = orbit.copy(deep=True)
    images.solar_zenith_angle[0], images.latitude[1], images[RADIANCE][2] = 95, np.nan, -999
    images.datetime[9:] = images.datetime[9:] + np.timedelta64(100, "m")
    images["altitude"] = images.altitude.expand_dims(time=COUNT).copy()
    images.altitude[5, :20], images[RADIANCE][6, :, -1] = np.nan, np.nan
    each = prepared(images, "omps-usask")
    assert [p.number for p in each if p.fallback] == [6]
    assert [p.status for p in each[:4]] == [3, 4, 5, 0]
    assert [len(run) for run in stretches(iter(each))] == [9, 7]
    assert np.isnan([p.cloud_km for p in each]).all()
    with (
        pytest.raises(
            InputError,
            match=r"no wavelength near 302 .*at 311-330, 350-353, 450, 498-678, 745, 868 nm",
        ),
        pytest.warns(InputWarning),
    ):
        gomosjax.retrieve(orbit.isel(spectral=slice(4, None)), recipe="omps-nasa")
    with pytest.raises(InputError, match="omps-nasa"), pytest.warns(InputWarning):
        gomosjax.retrieve(orbit)


def test_clouds_are_found_and_aerosol_is_not():
    (cloudy,) = prepared(simulate(cloud_top_km=16.0, aerosol_factor=0.3)[0])
    assert abs(cloudy.cloud_km - 16) <= 1.5 and cloudy.range_km[0] > 17
    assert np.isnan([p.cloud_km for p in prepared(simulate(aerosol_factor=3, count=20)[0])]).all()


def test_a_table_cut_from_a_printed_recipe_is_gone(tmp_path):
    text = gomosjax.recipes()["omps-nasa"].partition("[vectors.chappuis]")[0]
    assert len(load_recipe(write_recipe(tmp_path, text)).vectors) == 3


@pytest.fixture(scope="module")
def peer(orbit, tmp_path_factory):
    """SASKTRAN2's spectra, with particles and an aerosol profile unlike the recipes'."""
    pytest.importorskip("sasktran2", reason="needs the dev extra")
    text = 'extends = "omps-nasa"\naerosol.median_radius_nm = 90.0'
    recipe, km = write_recipe(tmp_path_factory.mktemp("peer"), text), orbit.altitude.values
    aerosol = TYPICAL.aerosol_per_km * (1 + 1.5 * np.exp(-(((LEVEL_KM - 21) / 4) ** 2)))
    blur = np.exp(-4 * np.log(2) * ((km[:, None] - km) / 1.5) ** 2)

    def spectra(ozone_cm3, sun=(55.0, 60.0), albedo=0.5, nm=orbit.wavelength.values, **settings):
        air = TYPICAL._replace(ozone_cm3=ozone_cm3, aerosol_per_km=aerosol)
        medium = medium_of(nm, air, recipe, refracting="source" not in settings)
        if (across := settings.pop("across", None)) is not None:
            ends = [medium_of(nm, air._replace(ozone_cm3=o), recipe)[1] for o in (OUTSIDE, INSIDE)]
            settings["across"] = [(1 - share) * ends[0] + share * ends[1] for share in across]
        settings = {"source": "SuccessiveOrders", "streams": 8} | settings
        seen = sasktran_radiance(medium, albedo, Sight(km, *sun), **settings)
        return blur @ seen / blur.sum(axis=1, keepdims=True)

    return spectra


def lit(images, sun):
    angles = {"solar_zenith_angle": sun[0], "solar_azimuth_angle": -sun[1]}
    return images.assign({k: images[k].copy(data=images[k] * 0 + v) for k, v in angles.items()})


@pytest.fixture(scope="module")
def scenes(orbit, peer):
    """Each is a track of three images."""
    cases = [
        (OUTSIDE, (55.0, 60.0), 0.5),
        (INSIDE, (80.0, 150.0), 0.8),
        (OUTSIDE, (35.0, 20.0), 0.1),
    ]
    three = orbit.isel(time=slice(3))
    return [(lit(with_radiance(three, peer(*case)), case[1]), case[0]) for case in cases]


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_ozone_from_the_spectra_of_sasktran2(scenes, recipe, tmp_path, measured):
    for number, (images, _) in enumerate(scenes):
        (tmp_path / str(number)).mkdir()
        write_omps(
            tmp_path / str(number), images.isel(time=slice(3 if "usask" in recipe else 1)), "2.6"
        )
    found = gomosjax.retrieve(tmp_path, recipe=recipe)
    error, km = error_percent(
        found, [truth for _, truth in scenes for _ in range(len(found.time) // 3)]
    )
    error = error[:, (km >= 20) & (km <= 50)]
    middle = found.isel(time=0, vertical=(km >= 20) & (km <= 50))
    noise = 100 * middle[f"{OZONE}_uncertainty_random"] / middle[OZONE]
    width = middle[f"{OZONE}_vertical_resolution"].median() / 1e3
    measured(f"{rms(error):.1f} % rms, {abs(error).max():.1f} at most")
    measured(f"noise {noise.median():.1f} %, resolution {width:.1f} km")
    assert abs(error).max() < 5 and (found.status < 2).all()
    # The rms and the largest error and the noise in per cent, and the resolution in km.
    figures = {
        "omps-nasa": (1.0, 2.4, 3.5, 2.0),
        "omps-iup": (0.9, 2.2, 3.0, 2.5),
        "omps-usask": (1.0, 3.6, 2.3, 2.6),
    }
    scores = rms(error), abs(error).max(), noise.median().item(), width.item()
    assert scores == pytest.approx(figures[recipe], rel=0.15)
    assert abs(found.effective_albedo[[0, -1]] - [0.5, 0.1]).max() < 0.05
    for kind in ("profiles", "kernels"):
        assert gomosjax.plot(found, kind).axes[0].lines


@pytest.mark.slow
def test_tomography_is_best_across_a_vortex_edge(orbit, peer, measured):
    def inside(degrees):
        return 0.5 + 0.5 * np.tanh((degrees - 53.0) / 1.5)

    # Single scattering is in two dimensions. Refraction and diffuse light are the tangent point's.
    gains = [np.log(peer(ozone) / peer(ozone, source="NoSource")) for ozone in (OUTSIDE, INSIDE)]
    north, share = orbit.latitude.values, inside(orbit.latitude.values)
    spectra = [
        peer(OUTSIDE, source="NoSource", across=inside(deg + ACROSS_DEG))
        * np.exp((1 - own) * gains[0] + own * gains[1])
        for deg, own in zip(north, share, strict=True)
    ]
    images, scores = with_radiance(orbit, np.array(spectra)), {}
    truth = OUTSIDE + share[:, None] * (INSIDE - OUTSIDE)
    for recipe in RECIPES:
        edge = slice(5, 11)
        found = gomosjax.retrieve(
            images if "usask" in recipe else images.isel(time=edge), recipe=recipe
        )
        error, km = error_percent(
            found.isel(time=edge) if "usask" in recipe else found, truth[edge]
        )
        scores[recipe] = rms(error[:, (km >= 18) & (km <= 35)])
    measured(", ".join(f"{name} {score:.1f} %" for name, score in scores.items()))
    figures = {"omps-nasa": 11.4, "omps-iup": 11.9, "omps-usask": 3.9}
    assert scores == pytest.approx(figures, rel=0.1)
    assert scores.pop("omps-usask") < min(scores.values())


@pytest.mark.slow
def test_shift_and_squeeze_are_fitted(orbit, peer, measured):
    nm = orbit.wavelength.values
    true_nm = nm + np.where((nm > 500) & (nm < 690), np.interp(nm, [508, 670], [3.0, -1.5]), 0)
    images = with_radiance(orbit.isel(time=[0]), peer(OUTSIDE, nm=true_nm))
    error, km = error_percent(gomosjax.retrieve(images, recipe="omps-iup"), [OUTSIDE])
    measured(f"{abs(error[:, (km >= 20) & (km <= 30)]).max():.1f} %")
    assert abs(error[:, (km >= 20) & (km <= 30)]).max() < 2.6


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_errors_match_the_scatter(orbit, recipe, measured):
    clean = orbit.isel(time=slice(COUNT if "usask" in recipe else 1))
    random, draws = np.random.default_rng(2), {"omps-nasa": 24, "omps-iup": 12, "omps-usask": 2}
    noisy = [
        with_radiance(clean, clean[RADIANCE] * random.normal(1, 0.005, clean[RADIANCE].shape))
        for _ in range(draws[recipe])
    ]
    found = gomosjax.retrieve([clean, *noisy], recipe=recipe)
    assert (found.status < 2).all()
    found = found.isel(vertical=(found.altitude[0] >= 16e3) & (found.altitude[0] <= 52e3))
    ozone, sigma = (
        found[OZONE + end].values.reshape(draws[recipe] + 1, clean.sizes["time"], -1)
        for end in ("", "_uncertainty_random")
    )
    score = (ozone[1:] - ozone[0]) / sigma[1:]
    measured(f"{rms(score):.2f}")
    assert rms(score) == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_cost_of_leaving_out_polarisation(orbit, peer, measured):
    polarised, scalar = (peer(OUTSIDE, source="DiscreteOrdinates", stokes=n) for n in (3, 1))
    images = with_radiance(orbit.isel(time=[0]), peer(OUTSIDE) * polarised / scalar)
    error, km = error_percent(gomosjax.retrieve(images, recipe="omps-nasa"), [OUTSIDE])
    measured(f"{abs(error[:, (km >= 20) & (km <= 50)]).max():.1f} %")
    assert abs(error[:, (km >= 20) & (km <= 50)]).max() < 2.6


@pytest.mark.slow
def test_bad_images_and_missing_channels_are_flagged(orbit):
    five = orbit.isel(time=slice(5))
    dimmed = (five.wavelength == 600) & (five.altitude < 28) & (five.vertical % 4 == 0)
    spoilt = with_radiance(five, five[RADIANCE] * (1 - 0.3 * dimmed * (five.time == 2)))
    found = gomosjax.retrieve(spoilt, recipe="omps-usask")
    assert (found[f"{OZONE}_validity"] != 0).all() and (found.status > 0).all()
    one = orbit.isel(time=[0])
    found = gomosjax.retrieve(one.assign(validity=("time", [16])), recipe="omps-nasa")
    assert (
        found.status == 1 and found.input_validity == 16 and (found[f"{OZONE}_validity"] & 16).all()
    )
    low = with_radiance(one, one[RADIANCE].where(one.altitude < 50))
    found = gomosjax.retrieve(low, recipe="omps-nasa").isel(time=0)
    beyond = found[f"{OZONE}_validity"] & 4 != 0
    assert found.status == 1 and found.altitude[~beyond].max() == 38e3
