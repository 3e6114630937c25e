"""From nadir files to the arrays of a retrieval. Nothing here runs the radiative transfer."""

import numpy as np
import pytest
import xarray as xr
from nadir_support import changed, prepared, write_tropomi
from numpy.testing import assert_allclose

import gomosjax
from gomosjax import InputError, InputWarning, load_recipe
from gomosjax._files.conventions import IRRADIANCE, RADIANCE, Status
from gomosjax.nadir.coadding import coadd
from gomosjax.nadir.instrument import SpectralGrid
from gomosjax.nadir.measurements import measurements
from gomosjax.nadir.prepare import Fallback, prepare, saa_filter
from gomosjax.nadir.setup import Calibration, NadirSetup
from gomosjax.nadir.slit_files import read_slit
from gomosjax.physics.atmosphere.layering import Sounding, Sublayers, adapt_grid
from gomosjax.physics.line_shapes import Gaussian
from gomosjax.physics.spectroscopy.air import depolarisation_ratio, rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.raman import raman_lines, redistribution
from gomosjax.physics.spectroscopy.sun import solar_spectrum, sun_distance_au

UNCERTAINTY = f"{RADIANCE}_uncertainty"


@pytest.fixture(scope="module")
def spectra():
    return gomosjax.nadir.simulate(noise=False).spectra


def test_raman_lines_sum_to_what_the_depolarisation_implies():
    for nm in (300.0, 400.0):
        shift, strength = raman_lines(nm)
        ratio = depolarisation_ratio(nm)
        anisotropic = 10 * ratio / (6 + 3 * ratio)
        # Three quarters of it leave the central line of a linear molecule. The ratio weighs the
        # gases by volume, which overrates the less polarisable O2 and so the anisotropy, by 5 %.
        assert_allclose(
            strength.sum() / rayleigh_cross_section_cm2(nm), 0.75 * anisotropic, rtol=0.06
        )
    assert 55 < shift[strength.argmax()] < 80 and np.average(shift, weights=strength) > 0
    grid_nm = np.arange(390.0, 410.0, 0.05)
    origin_nm = redistribution(grid_nm)[200] @ grid_nm
    assert origin_nm < grid_nm[200]


def test_sun(shared):
    nm, photons = np.loadtxt(shared / "data/measured/nadir_uv/sao2010_solref_vac.dat").T
    inside = (nm > 320) & (nm < 340)
    ours = solar_spectrum().binned(nm[inside])[0]
    assert_allclose(ours.mean(), photons[inside].mean(), rtol=0.04)
    assert np.corrcoef(ours, photons[inside])[0, 1] > 0.95
    apsides = np.array(["2020-01-05", "2020-07-04"], "datetime64[ns]")
    assert_allclose(sun_distance_au(apsides), [0.98324, 1.01669], atol=1e-4)


def test_layers_hold_the_standard_atmosphere():
    sounding = Sounding(np.array([1013.25, 226.32, 54.749]), np.array([288.15, 216.65, 216.65]))
    air = Sublayers.of(sounding.pressure_hpa[1:], 8, sounding, 45.0)
    assert_allclose(np.ptp(air.boundary_km), 20.063 - 11.019, atol=0.01)
    whole = Sublayers.of(np.array([1013.25, 100.0, 0.01]), 8, sounding, 45.0)
    assert_allclose(whole.air_cm2.sum(), 2.153e25, rtol=1e-3)


@pytest.mark.parametrize(
    ("surface", "cloud", "moved"),
    [(1000, None, 0), (1000, 700, 1), (1000, 210, 2), (900, 950, 0), (330, 320, 1)],
)
def test_grid_follows_surface_and_cloud(surface, cloud, moved):
    hpa, index = adapt_grid(np.array([446.05, 196.35, 113.63, 1.0]), surface, cloud)
    assert hpa[0] == surface and (np.diff(hpa) < 0).all() and index == moved
    assert not moved or hpa[moved] == cloud


def test_prior_has_the_papers_correlation(spectra):
    recipe = load_recipe({"extends": "opera", "ozone": {"wander_deg": 0}})
    (one,) = prepared(spectra, recipe)
    covariance, hpa = (
        one.pixel.prior.covariance(recipe.ozone),
        np.sqrt(one.boundary_hpa[1:] * one.boundary_hpa[:-1]),
    )
    sigma = np.sqrt(np.diag(covariance))
    assert_allclose(covariance[3] / sigma / sigma[3], np.exp(-np.abs(np.log10(hpa / hpa[3])) / 0.3))


def test_slit_damps_and_shifts_a_wave(tmp_path):
    offset_nm = np.linspace(-1, 1, 81)
    np.savetxt(
        tmp_path / "slit.txt", np.c_[offset_nm, np.exp(-0.5 * ((offset_nm + 0.05) / 0.15) ** 2)]
    )
    gaussian = Gaussian.of(0.15 * np.sqrt(8 * np.log(2)))
    pixel_nm = np.linspace(320.0, 322.0, 17)
    for slit, centre_nm in ((gaussian, 0.0), (read_slit(tmp_path / "slit.txt"), 0.05)):
        spectral = SpectralGrid.of((320.0, 322.0), 0.04, slit)
        seen = spectral.observe(
            np.sin(5 * spectral.wavelength_nm) + 0 * spectral.sun, pixel_nm, 0.02
        )
        assert_allclose(
            seen, np.exp(-0.5 * 0.75**2) * np.sin(5 * (pixel_nm + 0.02 + centre_nm)), atol=2e-5
        )


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [(1e3, 1, "limits are"), (1, -1, "must be positive"), (0.2, None, "fall to under")],
)
def test_bad_slit_is_named(x, y, cause, tmp_path):
    offset = np.linspace(-1, 1, 41)
    np.savetxt(
        tmp_path / "slit.txt",
        np.c_[x * offset, y * np.exp(-20 * offset**2) if y else 1 + 0 * offset],
    )
    with pytest.raises(InputError, match=f"slit.txt: .*{cause}"):
        read_slit(tmp_path / "slit.txt")


def test_what_is_missing_falls_back_and_is_said(spectra):
    lacking = ["temperature", "surface_pressure", "surface_albedo", "cloud_fraction", UNCERTAINTY]
    (whole,) = prepared(spectra)
    assert not whole.fallback
    for name, flag in zip(lacking, ~Fallback.AZIMUTH_CONVENTION, strict=True):
        for dataset in (spectra.drop_vars(name), changed(spectra, **{name: np.nan})):
            (one,) = prepared(dataset)
            assert one.fallback == flag
            assert_allclose(one.pixel.air.temperature_k, whole.pixel.air.temperature_k, atol=0.5)
    (snowy,) = prepared(changed(spectra, surface_albedo=0.9, cloud_fraction=0.5))
    assert snowy.pixel.cloud.fraction == 0


def test_order_units_and_medium_change_nothing(spectra):
    (wanted,) = prepared(spectra)
    turned = spectra.isel(spectral=slice(None, None, -1), vertical=slice(None, None, -1))
    in_pa = changed(spectra, pressure=100 * spectra.pressure, wavelength=spectra.wavelength / 1e3)
    in_pa.pressure.attrs, in_pa.wavelength.attrs = {"units": "Pa"}, {"units": "um"}
    sun = spectra[["wavelength", IRRADIANCE, "datetime"]]
    for (one,) in (
        prepared(turned),
        prepared(in_pa),
        prepared(spectra.drop_vars(IRRADIANCE), solar=sun),
    ):
        assert_allclose(
            one.pixel.spectra[0].ratio[5:500], wanted.pixel.spectra[0].ratio[5:500], rtol=0.02
        )
        assert_allclose(one.pixel.air.boundary_km, wanted.pixel.air.boundary_km)
    (in_air,) = prepared(spectra.assign_attrs(wavelength_medium="air"))
    assert_allclose(in_air.pixel.spectra[0].pixel_nm[0], 265.079, atol=1e-3)


def test_joined_products_keep_their_own_irradiance(spectra):
    brighter = changed(spectra, **{name: 2 * spectra[name] for name in (RADIANCE, IRRADIANCE)})
    joined = xr.concat([spectra, brighter], "time").assign(index=("time", [0, 0]))
    assert_allclose(*(one.pixel.spectra[0].ratio for one in prepared(joined)))


def test_solar_spectrum_of_another_season_is_scaled(spectra):
    sun = changed(
        spectra[["wavelength", IRRADIANCE, "datetime"]], datetime=np.datetime64("2008-01-03", "ns")
    )
    (own,), (other,) = prepared(spectra), prepared(spectra, solar=sun)
    assert_allclose(
        other.pixel.spectra[0].ratio[9] / own.pixel.spectra[0].ratio[9], 0.9833**-2, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("values", "status"),
    [
        ({"solar_zenith_angle": 89.9}, Status.NIGHT),
        ({"solar_zenith_angle": 95.0}, Status.NIGHT),
        ({"solar_zenith_angle": np.nan}, Status.BAD_GEOLOCATION_OR_FLAG),
        ({"latitude": 91.0}, Status.BAD_GEOLOCATION_OR_FLAG),
        ({"datetime": np.datetime64("NaT", "ns")}, Status.BAD_GEOLOCATION_OR_FLAG),
        ({RADIANCE: np.nan}, Status.TOO_FEW_MEASUREMENTS),
        ({IRRADIANCE: 0.0}, Status.TOO_FEW_MEASUREMENTS),
    ],
)
def test_unusable_ground_pixel_gets_a_status(spectra, values, status):
    assert prepared(changed(spectra, **values)) == [status]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda d: d.drop_vars(IRRADIANCE), "no irradiance"),
        (lambda d: d.drop_attrs(deep=False), "instrument is unknown"),
        (lambda d: d.assign_attrs(slit_fwhm_nm="wide"), "slit_fwhm_nm must be"),
        (lambda d: d.assign({RADIANCE: d[RADIANCE].assign_attrs(units="W")}), "has the units 'W'"),
        (lambda d: d.drop_vars("solar_zenith_angle"), "no variable solar_zenith_angle"),
        (lambda d: changed(d, solar_zenith_angle=100.0), r"no ground pixel .*\(1 night\)"),
    ],
)
def test_unusable_input_is_named(spectra, spoil, cause, tmp_path):
    gomosjax.write(spoil(spectra), tmp_path / "bad.nc")
    with pytest.warns(InputWarning), pytest.raises(InputError, match=f"bad.nc: .*{cause}"):
        gomosjax.retrieve(tmp_path / "bad.nc", recipe="godfit")


def test_a_recipe_of_the_other_geometry_is_explained(spectra):
    with pytest.warns(InputWarning), pytest.raises(InputError, match="choose a nadir recipe"):
        gomosjax.retrieve(spectra)
    with pytest.raises(InputError, match="solar needs a nadir recipe"):
        gomosjax.retrieve(spectra, solar="reference")


def test_anomaly_filter_follows_the_paper(spectra):
    ratio = np.array([1.0, 0.8, 1.0, 1.31, 1.29, 1.0, 1.0, 5.0, 1.0, 1.0, 1.0])
    kept = saa_filter(np.arange(283.0, 294.0), ratio, 0.1 + 0 * ratio, 290.0)
    assert np.flatnonzero(~kept).tolist() == [0, 1, 2]
    spiked = spectra.copy(deep=True)
    spiked[RADIANCE][0, 40] *= 3
    for latitude, used in ((-25.0, False), (25.0, True)):
        (one,) = prepared(changed(spiked, latitude=latitude, longitude=320.0))
        assert one.pixel.spectra[0].used[40] == used


def test_coadding_averages_blocks_and_knows_repeated_values(spectra):
    scans = xr.concat([spectra] * 40, "time")
    values = scans[RADIANCE].values * np.random.default_rng(0).uniform(0.9, 1.1, (40, 1))
    values[:, 0] = np.repeat(values[::8, 0], 8)
    time = scans.datetime.values + np.arange(40) * np.timedelta64(750, "ms")
    scans = changed(
        scans, **{RADIANCE: values}, datetime=time, longitude=np.tile([179.9, -179.9], 20)
    )
    scans["scan_subindex"] = "time", np.tile(np.arange(0, 16, 2), 5)
    instrument = NadirSetup(load_recipe("opera"), None, Calibration()).context(scans).instrument
    blocks = coadd(measurements(scans, instrument, None), 4, 2, lambda pixel: True)
    assert sorted(block.members for block in blocks) == [1] * 10 + [2] * 3 + [8] * 3
    first, members = blocks[0], [0, 1, 8, 9, 16, 17, 24, 25]
    assert_allclose(first.radiance.value, values[members].mean(axis=0))
    assert_allclose(
        first.radiance.sigma[:2] / spectra[UNCERTAINTY].values[0, :2], [4**-0.5, 8**-0.5]
    )
    assert_allclose(abs(first.longitude_deg), 180)
    # GOME-2's files state no noise, and the nominal one must fall too.
    bare = scans.drop_vars(UNCERTAINTY)
    context = NadirSetup(load_recipe("godfit"), None, Calibration()).context(bare)
    pixels = list(measurements(bare, instrument, None))
    block = coadd(pixels, 4, 2, lambda pixel: True)[0]
    one, many = (
        prepare(context, p).pixel.spectra[0] for p in (block._replace(noise_share=1), block)
    )
    assert (many.noise < one.noise)[one.used].all()


def test_tropomi_level1b(spectra, tmp_path):
    window = spectra.isel(spectral=(spectra.wavelength[0] > 323).values)
    radiance, solar = write_tropomi(tmp_path, window)
    dataset = gomosjax.read(radiance)
    assert dataset.datetime[3] == np.datetime64("2018-04-05T00:00:00.840")
    assert_allclose((dataset[UNCERTAINTY] / dataset[RADIANCE])[1], 1e-3, rtol=1e-5)
    assert np.flatnonzero(dataset[RADIANCE][0].isnull()).tolist() == [30, 31]
    found, (wanted,) = prepared(dataset, "godfit", solar=solar), prepared(window, "godfit")
    assert found.pop(4) == Status.BAD_GEOLOCATION_OR_FLAG
    for one in found[1:]:
        assert_allclose(one.pixel.spectra[0].ratio, wanted.pixel.spectra[0].ratio, rtol=1e-6)
        assert_allclose(one.pixel.angles, wanted.pixel.angles)
    context = NadirSetup(load_recipe("godfit"), None, Calibration(solar=solar)).context(dataset)
    pixels = list(measurements(dataset, context.instrument, None))
    latitudes, longitudes = coadd(pixels, 2, 2, lambda pixel: True)[0].corners_deg
    assert latitudes.tolist() == [49.5, 49.5, 51.5, 51.5]
    assert longitudes.tolist() == [178, -178, -178, 178]
    assert gomosjax.read(radiance, region=(50.5, 60, 178, -178))["index"].values.tolist() == [3, 4]
    with pytest.raises(InputError, match=r"S5P_RA_BD3\.nc: 0 ground pixels are in the region"):
        gomosjax.read(radiance, region=(0, 10, 0, 10))


def test_inverted_noise_of_tropomi_through_harp(spectra):
    value, sigma = spectra[RADIANCE], spectra[UNCERTAINTY]
    harp = changed(spectra, **{UNCERTAINTY: value**2 / sigma})
    harp = harp.rename(
        {RADIANCE: "photon_radiance", UNCERTAINTY: "photon_radiance_uncertainty_random"}
    )
    assert_allclose(*(prepared(d)[0].pixel.spectra[0].noise for d in (harp, spectra)))


def test_spike_filter_does_not_bias_a_noisy_spectrum():
    nm, random = np.arange(265.0, 295.0, 0.1), np.random.default_rng(0)
    draws = random.normal(1, 0.15, (100, nm.size))
    kept = np.array([saa_filter(nm, ratio, 0.15 + 0 * nm, 290.0) for ratio in draws])
    assert kept.mean() > 0.85 and abs(draws[kept].mean() - 1) < 0.01


def test_sun_of_an_overlapping_band_is_not_used(spectra):
    own = spectra[[IRRADIANCE, "wavelength"]]
    own = changed(own, wavelength=own.wavelength.values + 0.02)
    other = changed(own, **{IRRADIANCE: 2 * own[IRRADIANCE].values})
    nm = spectra.wavelength.values
    other = changed(other, wavelength=np.where(nm < 331, nm, np.nan))
    alone, both = (
        prepared(spectra, "godfit", solar=sun)[0].pixel.spectra[0].ratio
        for sun in (own, xr.concat([other, own], "time"))
    )
    assert_allclose(both, alone)
