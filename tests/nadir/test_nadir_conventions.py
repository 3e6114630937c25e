"""What real nadir files do differently: their angles, their detectors and their quantities."""

import numpy as np
import pytest
import xarray as xr
from nadir_support import degrees, prepared
from numpy.testing import assert_allclose
from support import write_recipe

import gomosjax
from gomosjax import CrossSection, InputError, InputWarning, RetrievalWarning, load_recipe
from gomosjax._files.conventions import IRRADIANCE, RADIANCE, SUN_NORMALISED, quantity
from gomosjax._files.places import Places
from gomosjax._files.times import to_seconds
from gomosjax.limb.algorithm import LimbAlgorithm
from gomosjax.nadir.angles import ground_angles
from gomosjax.nadir.overlaps import without_overlaps
from gomosjax.nadir.prepare import Fallback
from gomosjax.nadir.setup import Calibration, NadirSetup
from gomosjax.occultation.algorithm import OccultationAlgorithm
from gomosjax.physics.atmosphere.geodesy import solar_angles_deg

UNCERTAINTY = f"{RADIANCE}_uncertainty"
EAST_DEG = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
VIEW = np.radians(np.abs(EAST_DEG))
VIEW_DEG = np.degrees(np.arctan2(7178 * np.sin(VIEW), 7178 * np.cos(VIEW) - 6378))
TO_SENSOR_DEG = np.where(EAST_DEG < 0, 90.0, 270.0)


@pytest.fixture(scope="module")
def spectra():
    return gomosjax.nadir.simulate(noise=False).spectra


def scan(turned_deg=0.0, sun_turned_deg=0.0, sensor=True):
    """Along the equator on a morning, from 800 km above longitude 0; and the true azimuths."""
    time = np.datetime64("2005-03-20T10:00", "ns") + np.arange(8) * np.timedelta64(250, "ms")
    zenith_deg, sun_deg = solar_angles_deg(to_seconds(time), 0 * EAST_DEG, EAST_DEG)
    angles = {
        "latitude": 0 * EAST_DEG,
        "longitude": EAST_DEG,
        "solar_zenith_angle": zenith_deg,
        "solar_azimuth_angle": sun_deg + sun_turned_deg,
        "viewing_zenith_angle": VIEW_DEG,
        "viewing_azimuth_angle": TO_SENSOR_DEG + turned_deg,
    }
    if sensor:
        angles |= dict.fromkeys(("sensor_latitude", "sensor_longitude"), 0 * EAST_DEG)
    dataset = xr.Dataset({name: degrees(values) for name, values in angles.items()})
    return dataset.assign(datetime=("time", time)), np.where(EAST_DEG < 0, 0, 180)


def angles_of(dataset, usual_km=0.0):
    return ground_angles(dataset, Places.of(dataset), usual_km)


def test_the_ephemeris_agrees_with_the_angles_of_a_real_orbit(shared):
    orbit = gomosjax.read(shared / "data/measured/limb_omps/radiance_22509.nc")
    found = solar_angles_deg(*Places.of(orbit)[:3])
    assert_allclose(found, [orbit.solar_zenith_angle, orbit.solar_azimuth_angle], atol=0.05)


@pytest.mark.parametrize("sensor", [True, False], ids=["by position", "by scan"])
@pytest.mark.parametrize(("turned", "sun_turned"), [(0, 0), (180, 0), (-180, 180), (0, 180)])
def test_azimuths_point_where_the_geometry_says(sensor, turned, sun_turned):
    dataset, expected = scan(turned, sun_turned, sensor)
    found = angles_of(dataset)
    assert_allclose(found.degrees[:, 2], expected, atol=1)
    assert not found.assumed.any()


def test_one_pixel_is_settled_by_its_sensor_or_else_said_to_be_assumed(spectra):
    dataset, expected = scan(180)
    assert_allclose(angles_of(dataset.isel(time=[1])).degrees[:, 2], expected[1], atol=1)
    assert angles_of(scan(180, sensor=False)[0].isel(time=[1])).assumed.all()
    alone = spectra.assign(
        solar_azimuth_angle=degrees([0.0]), viewing_azimuth_angle=degrees([60.0])
    )
    for source, doubted in (("GOME_xxx_1B_M02", True), ("SCI_NL__1P", True), ("S5P_OFFL", False)):
        (one,) = prepared(alone.assign_attrs(source_product=source))
        assert (Fallback.AZIMUTH_CONVENTION in one.fallback) == doubted


def test_an_azimuth_across_the_line_to_the_sensor_is_not_used():
    assert np.isnan(angles_of(scan(90)[0]).degrees[:, 2]).all()


def test_angles_at_the_sensor_are_known_by_its_position():
    at_ground = scan()[0].assign(sensor_altitude=quantity(["time"], [800.0] * 8, "km", ""))
    at_sensor = at_ground.assign(viewing_zenith_angle=degrees(VIEW_DEG - np.abs(EAST_DEG)))
    for dataset, usual_km in ((at_ground, 0.0), (at_ground, 790.0), (at_sensor, 0.0)):
        assert_allclose(angles_of(dataset, usual_km).degrees[:, 1], VIEW_DEG, atol=0.01)


def test_angles_at_the_spacecraft_come_down_to_the_ground():
    # The Sun stands over the satellite, which looks east; GOME gives the direction of its gaze.
    names = ("solar_zenith", "solar_azimuth", "viewing_zenith", "viewing_azimuth")
    given = zip(names, ([0.0, 30.0], [0.0, 90.0], [150.0, 150.0], [90.0, 90.0]), strict=True)
    dataset = scan(sensor=False)[0].isel(time=[0, 7])
    found = angles_of(dataset.assign({f"{n}_angle": degrees(v) for n, v in given}), 790.0)
    view = np.degrees(np.arcsin(0.5 * 7161 / 6371))
    assert_allclose(found.degrees, [[view - 30, view, 0], [60 - view, view, 180]], atol=1e-9)


@pytest.mark.parametrize("order", [1, -1])
def test_overlapping_ends_of_detectors_are_not_fitted(spectra, order):
    """Each end is spoilt, and the second detector has a gain and a grid of its own."""
    nm = spectra.wavelength.values[0]
    first, second = spectra.isel(spectral=nm < 320), spectra.isel(spectral=nm > 295).copy(deep=True)
    first = first.assign({RADIANCE: first[RADIANCE].where(first.wavelength < 314, 1e15)})
    second[RADIANCE] = second[RADIANCE].where(second.wavelength > 310, 1e15)
    for name in (RADIANCE, UNCERTAINTY, IRRADIANCE):
        second[name].values *= 2
    second.wavelength.values += 1e-4
    both = xr.concat([first, second], "spectral", data_vars="minimal")
    both = both.isel(spectral=slice(None, None, order)).assign_attrs(source_product="GOME_xxx_1B")
    ((found,), (whole,)) = (prepared(each)[0].pixel.spectra for each in (both, spectra))
    assert found.used.sum() == (abs(whole.pixel_nm[whole.used] - 312) > 0.15).sum()
    expected = np.interp(found.pixel_nm, whole.pixel_nm[whole.used], whole.ratio[whole.used])
    assert_allclose(found.ratio[found.used], expected[found.used], rtol=1e-3)


def test_detectors_of_a_real_sciamachy_spectrum_are_joined(shared):
    path = next(shared.glob("data/measured/nadir_uv/SCIA_solar*"))
    nm = np.loadtxt(path, skiprows=15, usecols=0)
    (kept,) = without_overlaps(nm[None], (312.0, 400.5, 612.0))
    assert (np.diff(nm) < 0).sum() == 5 and (np.diff(kept[np.isfinite(kept)]) > 0).all()
    assert np.nanmax(kept[:1024]) == pytest.approx(312, abs=0.3)
    shuffled = np.random.default_rng(0).permutation(nm)[None]
    assert np.isfinite(without_overlaps(shuffled, ())).all()


@pytest.mark.parametrize("error", [f"{SUN_NORMALISED}_uncertainty", "relative_uncertainty"])
def test_a_sun_normalised_spectrum_is_fitted_like_its_radiance(spectra, error, tmp_path):
    divisor, units = (RADIANCE, "1") if error.startswith("relative") else (IRRADIANCE, "sr-1")
    ratios = spectra.drop_vars([RADIANCE, UNCERTAINTY, IRRADIANCE]).assign(
        {
            SUN_NORMALISED: (spectra[RADIANCE] / spectra[IRRADIANCE]).assign_attrs(units="1/sr"),
            error: (spectra[UNCERTAINTY] / spectra[divisor]).assign_attrs(units=units),
        }
    )
    gomosjax.write(ratios, tmp_path / "ratios.nc")
    ratios = gomosjax.read(tmp_path / "ratios.nc")
    (found,), (expected,) = prepared(ratios), prepared(spectra)
    assert found.fallback == expected.fallback == 0
    for name in ("ratio", "noise", "noise_floor", "sun_nm", "used"):
        assert_allclose(*(getattr(each.pixel.spectra[0], name) for each in (found, expected)))
    assert gomosjax.plot(ratios).axes[0].lines
    sun = spectra[["wavelength", IRRADIANCE]]
    with pytest.raises(InputError, match="needs no solar spectrum"), pytest.warns(InputWarning):
        gomosjax.retrieve(ratios, recipe="opera", solar=sun)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ring", "shift_nm", "noise", "shown"),
    [(0, 0, 0.003, False), (0, 0, 0, False), (0.04, 0, 0.003, True), (0, 0.01, 0.003, True)],
)
def test_ring_and_shift_are_told_from_noise(spectra, ring, shift_nm, noise, shown):
    context = NadirSetup(load_recipe("opera"), None, Calibration()).context(spectra)
    given = gomosjax.nadir.simulate(noise=False, ring=ring, wavelength_shift_nm=shift_nm).spectra
    (plain,), (spectrum,) = (prepared(each)[0].pixel.spectra for each in (spectra, given))
    for draw in np.random.default_rng(0).normal(1, noise, (50, plain.ratio.size)):
        noisy = spectrum._replace(ratio=spectrum.ratio * draw)
        assert context.left_out[0].show_in(noisy, context.recipe.fit, plain.ratio) == shown


@pytest.mark.parametrize("recipe", ["opera", "ral"])
def test_a_soft_calibration_must_cover_the_windows(recipe):
    table = xr.Dataset(
        {
            "wavelength": quantity(["spectral"], np.linspace(325.1, 334.9), "nm", ""),
            "soft_calibration": quantity(["spectral"], np.full(50, 1.01), "1", ""),
        }
    )
    assert NadirSetup(load_recipe("godfit"), None, Calibration(soft_calibration=table))
    with pytest.raises(InputError, match=r"covers 325.1-334.9 nm, and the recipe fits 265-"):
        NadirSetup(load_recipe(recipe), None, Calibration(soft_calibration=table))


def test_a_slit_that_does_not_cover_the_window_is_warned_of(shared):
    given = Calibration(slit=shared / "data/measured/nadir_uv/isrf_band_3_row_225.txt")
    assert ";" not in NadirSetup(load_recipe("godfit"), None, given).attributes["slit_function"]
    with pytest.warns(RetrievalWarning, match="row_225.txt: it is tabulated at 300-400 nm"):
        assert (
            "300-400 nm"
            in NadirSetup(load_recipe("opera"), None, given).attributes["slit_function"]
        )


def test_cross_sections_that_end_within_the_window_are_warned_of(tmp_path):
    ozone = "O3 .* zero above 830 nm"
    red = write_recipe(tmp_path, 'extends = "omps-nasa"\naerosol.wavelength_nm = 868.0')
    with pytest.warns(RetrievalWarning, match=ozone):
        assert "zero above 830 nm" in LimbAlgorithm(load_recipe(red)).attributes["cross_sections"]
    with pytest.warns(RetrievalWarning, match=ozone):
        OccultationAlgorithm(
            load_recipe(write_recipe(tmp_path, "spectral.range_nm = [248.0, 900.0]"))
        )
    with pytest.warns(RetrievalWarning, match=ozone):
        gomosjax.occultation.Optics.tabulate(range_nm=(800.0, 900.0))

    nm = np.linspace(465, 490)
    band = CrossSection(nm, [293.0], 6e-46 * np.exp(-(((nm[None] - 477) / 3) ** 2)), "O4", "cm5")
    assert NadirSetup(load_recipe("chappuis"), {"O4": band}, Calibration())
    cut = CrossSection(nm[:25], [293.0], band.values[:, :25], "o4.txt", "cm5")
    with pytest.warns(RetrievalWarning, match=r"O4 \(o4.txt\) is taken as zero above 477 nm"):
        NadirSetup(load_recipe("chappuis"), {"O4": cut}, Calibration())
