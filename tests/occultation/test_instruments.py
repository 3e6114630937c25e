"""A user's own instrument, and what each geometry says of a dataset that lacks something."""

import re
from pathlib import Path

import numpy as np
import pytest
import solar_support as sage
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import gomosjax
from gomosjax import InputError, InputWarning, RetrievalWarning, load_recipe, retrieve
from gomosjax._files import needs
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax.occultation.level1.geolocation import Fallback
from gomosjax.occultation.product import LevelFlag
from gomosjax.occultation.screening import Gap

TANGENT_KM = np.arange(10.0, 70.0, 0.75)
OZONE, AEROSOL = "O3_number_density", "aerosol_extinction_coefficient"


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sage")
    for name, text in sage.FILES.items():
        (folder / name).write_text(text)
    return folder / "sage3-ozone.toml"


@pytest.fixture(scope="module")
def scenes(shared):
    """Pairs of a true atmosphere and its transmissions, without noise."""
    pytest.importorskip("sasktran2", reason="needs the dev extra")
    truth = xr.load_dataset(shared / "data/occultations/truth.nc")
    truths = [truth.isel(product=number) for number in range(3)]
    return [(true, sage.transmissions(shared, true, TANGENT_KM)) for true in truths]


def observed(scene, seed):
    noise = np.random.default_rng(seed).normal(0, sage.NOISE, scene[1].shape)
    return sage.least_dataset(TANGENT_KM, sage.CENTRES_NM, scene[1] + noise)


def rms_percent(product, truths, name, span_km):
    """Against the truth, smoothed by a Gaussian of the recipe's finest resolution."""
    errors = []
    for number, truth in enumerate(truths):
        row = product.isel(time=number)
        smooth = gaussian_filter1d(truth[name], 1.5 / 2.3548 / np.diff(truth.altitude).mean())
        km = row.altitude.values / 1e3
        error = row[name].values / np.interp(km, truth.altitude, smooth) - 1
        errors.append(error[(km >= span_km[0]) & (km <= span_km[1])])
    return 100 * np.sqrt(np.mean(np.concatenate(errors) ** 2))


@pytest.mark.slow
def test_sage_like_instrument_needs_two_files(shared, scenes, recipe, measured):
    spectra = [sage.with_place(sage.with_air(observed(s, n), s[0])) for n, s in enumerate(scenes)]
    product = retrieve(spectra, recipe=recipe, cross_sections=sage.bogumil_files(shared))
    truths = [truth for truth, _ in scenes]
    ozone = rms_percent(product, truths, OZONE, (20, 50))
    aerosol = rms_percent(product, truths, AEROSOL, (15, 25))
    measured(f"ozone {ozone:.1f} % rms, aerosol {aerosol:.1f} %")
    assert ozone < 3 and aerosol < 20
    assert (product.status == 0).all() and (product.fallback == 0).all()

    screened = gomosjax.screen(product)
    assert (screened.screening_gaps == Gap.OTHER_SENSOR).all()
    xr.testing.assert_equal(screened[OZONE], product[OZONE])
    harmoz = gomosjax.convert(product, to="harmoz-alt")
    assert harmoz.sensor == "SAGE III-like" and harmoz.platform == "not stated"


@pytest.mark.slow
def test_uncertainty_of_solar_ozone_is_its_scatter(shared, scenes, recipe, measured):
    spectra = [sage.with_air(observed(scenes[0], seed), scenes[0][0]) for seed in range(60)]
    product = retrieve(spectra, recipe=recipe, cross_sections=sage.bogumil_files(shared))
    product = product.sel(altitude_km=slice(20, 50))
    ratio = product[OZONE].std("time", ddof=1) / product[f"{OZONE}_uncertainty"].mean("time")
    measured(f"scatter over uncertainty {ratio.mean():.2f}")
    assert 0.8 < ratio.mean() < 1.1


@pytest.mark.slow
def test_four_variables_give_ozone_and_flag_the_aerosol(shared, scenes, recipe, measured):
    spectra = [observed(scene, seed) for seed, scene in enumerate(scenes)]
    with pytest.warns(RetrievalWarning, match="no usable air density"):
        product = retrieve(spectra, recipe=recipe, cross_sections=sage.bogumil_files(shared))
    ozone = rms_percent(product, [truth for truth, _ in scenes], OZONE, (20, 50))
    measured(f"ozone {ozone:.1f} % rms")
    assert ozone < 3 and (product.status == 1).all()
    assert (product[f"{AEROSOL}_validity"][:, 0] == LevelFlag.UNPLACED_AIR).all()
    lacks = Fallback.AIR | Fallback.TEMPERATURE | Fallback.TIME | Fallback.PLACE
    assert (product.fallback == lacks).all()
    assert product.datetime.isnull().all() and product.latitude.isnull().all()


@pytest.mark.slow
def test_sun_taken_for_a_star_is_flagged(shared, scenes, recipe):
    spectra = sage.with_place(sage.with_air(observed(scenes[0], 0), scenes[0][0]))
    mistaken = {"extends": recipe, "instrument": {"source": "star", "field_of_view_km": 0.0}}
    with pytest.warns(RetrievalWarning, match='say source = "sun"'):
        product = retrieve(spectra, recipe=mistaken, cross_sections=sage.bogumil_files(shared))
    assert product.status == 1
    assert product[f"{AEROSOL}_validity"][0, 0] == LevelFlag.NEGATIVE_AEROSOL


def clear_sky(nm=sage.CENTRES_NM):
    return sage.least_dataset(TANGENT_KM, nm, np.ones((TANGENT_KM.size, len(nm))))


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (clear_sky().drop_vars("altitude"), r"no variable altitude \(on time, in 'km'\)"),
        (
            clear_sky().drop_vars([TRANSMITTANCE, "wavelength"]),
            f"wavelength .*, nor {TRANSMITTANCE}",
        ),
        (clear_sky().assign(altitude=("time", TANGENT_KM)), "altitude .*unit"),
        (clear_sky().isel(time=np.r_[0:40, 0:40]), "sort and bin the scans"),
        (clear_sky([384.0, 520.0, 601.6]), "it has 3 channels .* the fit needs 7"),
        (clear_sky(np.r_[sage.CENTRES_NM, 700]), "the first at 700 nm, are not among the channels"),
        (clear_sky().assign_attrs(wavelength_medium="water"), "must be air or vacuum"),
    ],
)
def test_fault_of_a_dataset_is_named(recipe, dataset, cause):
    with pytest.raises(InputError, match=cause), pytest.warns(InputWarning):
        retrieve(dataset, recipe=recipe)


def test_gomos_recipe_sends_other_instruments_to_their_own_file():
    advice = r"sensor_altitude .* start from the recipe solar"
    with pytest.raises(InputError, match=advice), pytest.warns(InputWarning):
        retrieve(clear_sky())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"instrument": {"source": "sun"}}, "sensor is GOMOS, which sees stars"),
        ({"instrument": {"sensor": "mine"}}, "unusable_nm is still GOMOS's"),
        ({"instrument": {"field_of_view_km": 1.0}}, "a star is a point"),
        ({"instrument": "solar"}, "need photometer.enabled = false"),
    ],
)
def test_instrument_that_contradicts_its_recipe_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_recipe({"extends": "algom2s", **changes})


@pytest.mark.parametrize("geometry", ["nadir", "limb", "thermal"])
def test_dataset_is_told_all_that_it_lacks(geometry, band):
    options = {"recipe": {"nadir": "godfit", "limb": "omps-nasa", "thermal": "forli"}[geometry]}
    if geometry == "thermal":
        narrow = {"range_per_cm": [1060, 1075], "oversampling": 25}
        options = {"recipe": {"extends": "forli", "spectral": narrow}, "lines": band}
    wanted = getattr(needs, geometry.upper())
    sizes = {"time": 1, "vertical": 2, "spectral": 3}
    given = {
        need.name: (need.dims, np.ones([sizes[dim] for dim in need.dims]), {"units": need.units})
        for need in wanted[:2]
    }
    with pytest.raises(InputError) as refusal, pytest.warns(InputWarning):
        retrieve(xr.Dataset(given), **options)
    assert [need for need in wanted if str(need) in str(refusal.value)] == list(wanted[2:])


def test_manual_lists_what_each_geometry_needs():
    page = (Path(__file__).parents[2] / "docs/instruments.md").read_text("utf-8")
    named = set(re.findall(r"`(\w+)`", page))
    for kind in ("OCCULTATION", "GEOLOCATION", "NADIR", "LIMB", "THERMAL"):
        assert {need.name for need in getattr(needs, kind)} <= named
