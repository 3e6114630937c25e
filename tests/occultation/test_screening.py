import subprocess

import numpy as np
import pytest
import xarray as xr
from support import level2_fields, product_bytes

import gomosjax
from gomosjax import screen, screening_report
from gomosjax._files.concatenation import stack
from gomosjax.occultation.screening import HRTP, Gap


def level2_file(folder, version):
    path = folder / f"v{version}.N1"
    path.write_bytes(product_bytes("GOM_NL__2P", version, level2_fields(version)))
    return path


@pytest.fixture
def esa(tmp_path):
    return gomosjax.read(level2_file(tmp_path, 2)).copy(deep=True)


def removed(dataset, species, rule):
    return screening_report(screen(dataset)).levels.sel(species=species, rule=rule).item()


def kept_km(dataset, name, altitude="altitude"):
    screened = screen(dataset)
    km = screened[altitude].values[screened[name].notnull()] / 1e3
    return pytest.approx((km.min(), km.max()), abs=0.1)


def on(dataset, day):
    return dataset.assign(datetime=("time", [np.datetime64(day, "ns")]))


def test_validity_ranges(esa):
    assert kept_km(esa, "O3_number_density") == (13, 70)
    assert kept_km(esa, "NO2_number_density") == (20.5, 49)
    assert kept_km(esa, "NO3_number_density") == (25, 44.5)
    assert kept_km(esa, "aerosol_extinction_coefficient") == (11.5, 34)
    assert kept_km(esa, "H2O_number_density") == (11.5, 49)
    assert kept_km(esa, "O2_number_density") == (11.5, 70)
    assert kept_km(esa, HRTP, "high_resolution_altitude") == (18, 35)
    esa.obliquity[:] = 30
    assert kept_km(esa, HRTP, "high_resolution_altitude") == (20, 30)


@pytest.mark.parametrize(
    ("latitude", "day", "top_km"),
    [(75, "2007-01-11", 64), (-75, "2007-01-11", 49), (-75, "2007-07-11", 64)],
)
def test_no2_reaches_higher_in_polar_winter(esa, latitude, day, top_km):
    esa.latitude[:] = latitude
    assert kept_km(on(esa, day), "NO2_number_density") == (20.5, top_km)


@pytest.mark.parametrize(("angle", "count"), [(104.9, 40), (105.0, 40), (105.1, 0)])
def test_sun_is_judged_at_30_km(esa, angle, count):
    esa.solar_zenith_angle[:] = 60
    esa.solar_zenith_angle[0, 12] = angle
    assert removed(esa, "NO2", "solar_zenith_angle") == count


def test_sun_is_computed_where_the_format_lacks_it(tmp_path):
    old = gomosjax.read(level2_file(tmp_path, 0))
    assert removed(old, "O3", "solar_zenith_angle") == 0
    assert removed(on(old, "2007-01-11T12:00"), "O3", "solar_zenith_angle") == 40


@pytest.mark.parametrize(
    ("star", "year", "count"),
    [
        (3, 2002, 40),
        (178, 2012, 40),
        (16, 2004, 0),
        (16, 2005, 40),
        (173, 2008, 0),
        (173, 2009, 40),
        (4, 2012, 0),
    ],
)
def test_dim_cool_stars_by_period(esa, star, year, count):
    esa.star_id[:] = star
    assert removed(on(esa, f"{year}-01-01"), "O3", "dim_cool_star") == count
    assert removed(on(esa, f"{year}-01-01"), "NO2", "dim_cool_star") == 0


def test_the_lists_hold_the_58_stars_and_8_for_water(esa):
    stars = stack([on(esa, "2012-01-01")] * 180)
    stars.star_id[:] = np.arange(1, 181)
    counts = screening_report(screen(stars)).profiles
    assert counts.sel(species="O3", rule="dim_cool_star") == 58
    assert counts.sel(species="H2O", rule="kept") == 8


@pytest.mark.parametrize(
    ("magnitude", "kelvin", "top_km"), [(2.0, 6900, 40), (1.9, 6900, 70), (2.0, 7000, 70)]
)
def test_weak_cool_star_loses_ozone_above_40_km(esa, magnitude, kelvin, top_km):
    esa.star_magnitude[:], esa.star_temperature[:] = magnitude, kelvin
    assert kept_km(esa, "O3_number_density") == (13, top_km)


@pytest.mark.parametrize(
    ("day", "count"), [("08-24", 0), ("08-25", 40), ("10-28", 40), ("10-29", 0)]
)
def test_double_star_spoils_oxygen_in_its_season(esa, day, count):
    esa.star_id[:] = 34
    assert removed(on(esa, f"2006-{day}T23:00"), "O2", "double_star") == count


@pytest.mark.parametrize(("flagged", "levels", "whole"), [(16, 16, 0), (17, 0, 40)])
def test_flags_with_padding_not_counted(esa, flagged, levels, whole):
    esa.O3_number_density_validity[0, :flagged] = 1
    longer = esa.isel(vertical=np.arange(80) % 40).assign(
        O3_number_density_validity=lambda d: 0 * d.O3_number_density_validity
    )
    padded = gomosjax.convert([esa, longer])
    assert removed(padded, "O3", "flagged_level") == levels
    assert removed(padded, "O3", "many_flagged_levels") == whole


@pytest.mark.parametrize(
    ("level", "ppmv", "count"),
    [
        (10, 20.1, 40),
        (10, 19.9, 0),
        (10, -0.51, 40),
        (10, -0.49, 0),
        (30, 99, 0),
        (30, -101, 40),
        (0, 101, 40),
    ],
)
def test_mixing_ratio_outliers(esa, level, ppmv, count):
    esa.O3_number_density[0, level] = 1e-6 * ppmv * esa.number_density[0, level]
    assert removed(esa, "O3", "mixing_ratio_outlier") == count
    assert screen(esa).O3_number_density[0, level].isnull() == bool(count)


def test_our_output_keeps_negative_values_and_screens_once(profiles):
    profiles = profiles.assign(NO3_number_density=-profiles.NO3_number_density)
    screened = screen(profiles)
    kept = screened.NO3_number_density_screening == 0
    assert (screened.NO3_number_density < 0).sum() > 10
    xr.testing.assert_equal(screened.NO3_number_density, profiles.NO3_number_density.where(kept))
    assert (screening_report(screened).levels.sum("rule") == profiles.sizes["vertical"]).all()
    xr.testing.assert_identical(screen(screened), screened)
    assert screened.recipe_toml == profiles.recipe_toml


@pytest.mark.usefixtures("debian_tools")
def test_harp_form_says_which_rules_it_could_not_apply(tmp_path):
    subprocess.run(["harpconvert", level2_file(tmp_path, 2), tmp_path / "harp.nc"], check=True)
    harp = gomosjax.read(tmp_path / "harp.nc")
    assert screen(harp).screening_gaps == Gap.NO_STAR_NUMBER | Gap.NO_STAR_CLASS | Gap.MODELLED_AIR
    assert removed(harp, "O3", "kept") == 39
    harp.O3_number_density[:] *= 10
    assert removed(harp, "O3", "mixing_ratio_outlier") == 40
