import numpy as np
import pytest
import xarray as xr
from ozone_support import (
    COLUMN,
    DENSITY,
    KELVIN,
    LAYERS_HPA,
    RATIO,
    START,
    harp,
    layered,
    partial_pressure_mpa,
    rows,
    sonde,
    true_columns_du,
)
from typer.testing import CliRunner

import gomosjax
from gomosjax import InputError, InputWarning
from gomosjax._cli import app
from gomosjax._files import lazy
from gomosjax.validation import collocate, collocation, regrid, smooth, to_quantity
from gomosjax.validation import rows as pieces

HOUR = np.timedelta64(3600, "s")
LAYERS = np.arange(LAYERS_HPA.size - 1)
KERNEL = (
    0.3
    * np.exp(-np.abs(LAYERS[:, None] - LAYERS - 0.3) / 1.5)
    * (true_columns_du()[:, None] / true_columns_du())
)


def scattered(random, count, days):
    latitude = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    time = START + (86400 * days * random.random(count)).astype("timedelta64[s]")
    return rows(latitude, random.uniform(0, 360, count), time)


def limb(km, factor=1.0, **place):
    """The made-up atmosphere; its geopotential heights are the sonde's."""
    height_km = km / (1 + km / 6378.137) * 9.8062 / 9.80665
    air = {
        "pressure": (1000 * np.exp(-height_km / 7)[None], "hPa"),
        "temperature": (KELVIN + 0 * km[None], "K"),
    }
    density = factor * 1e-3 * partial_pressure_mpa(height_km) / (1.380649e-17 * KELVIN)
    return rows(
        **place, altitude=(km[None], "km"), O3_number_density=(density[None], "molec/cm3"), **air
    )


def test_pairs_are_those_of_the_haversine_formula():
    random = np.random.default_rng(0)
    first, second = scattered(random, 1500, 3), scattered(random, 700, 3)
    first.latitude[:4], first.longitude[:4] = [90, -90, 0, np.nan], [10, 0, 179.9, 0]
    second.latitude[:3], second.longitude[:3] = [89.9, -90, 0], [-170, 77, -179.9]
    second.datetime[:3] = first.datetime[:3] + np.array([0, 6, -6]) * HOUR
    north, east = (
        np.radians(
            [
                first[n].values[:, None] + 0 * second[n].values,
                second[n].values + 0 * first[n].values[:, None],
            ]
        )
        for n in ("latitude", "longitude")
    )
    half = np.sin(np.diff(north, axis=0)[0] / 2) ** 2
    half += np.cos(north).prod(axis=0) * np.sin(np.diff(east, axis=0)[0] / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(half))
    near = (km <= 800) & (abs(first.datetime.values[:, None] - second.datetime.values) <= 6 * HOUR)
    pairs = collocate(first, second, distance_km=800, hours=6)
    assert near[[0, 1, 2], [0, 1, 2]].all() and near.sum() > 500
    np.testing.assert_array_equal([pairs["first"], pairs.second], np.nonzero(near))
    np.testing.assert_allclose(pairs.distance, km[near], atol=1e-6)


def test_a_mission_is_collocated_and_too_many_pairs_are_refused(monkeypatch):
    random = np.random.default_rng(0)
    mission, launches = scattered(random, 440_000, 3650), scattered(random, 50_000, 3650)
    expected = 440_000 * 50_000 * (500 / 6371) ** 2 / 4 / 3650
    found = collocate(mission, launches, distance_km=500, hours=12).sizes["pair"]
    assert found == pytest.approx(expected, rel=0.04)
    monkeypatch.setattr(collocation, "MOST_PAIRS", 1000)
    with pytest.raises(InputError, match="the limit is 1,000"):
        collocate(mission, launches, distance_km=500, hours=12)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [0, 2, 1, 3]])
def test_footprints_across_the_date_line_and_the_pole(order):
    pixels = rows([0.0, 89.9], [180.0, 0.0])
    for name, corners in {
        "latitude_bounds": [[-0.2, -0.2, 0.2, 0.2], [89, 89, 89, 89]],
        "longitude_bounds": [[178, -178, -178, 178], [0, 90, 180, -90]],
    }.items():
        pixels[name] = ("time", "corner"), np.array(corners)[:, order], {"units": "degree"}
    sites = rows([0.1, 0.1, 0.3, 0.0, 90, 89.1, 89.1], [178.5, -178.5, 180, 177.9, 5, 180, 45])
    pairs = collocate(pixels, sites, distance_km=None, hours=1)
    assert pairs["first"].values.tolist() == [0, 0, 1, 1] and list(pairs.second) == [0, 1, 4, 5]
    with pytest.raises(InputError, match="footprints need"):
        collocate(sites, pixels, distance_km=None, hours=1)


def test_columns_are_conserved(tmp_path):
    flight = sonde(tmp_path)
    layers = regrid(flight, pressure_hpa=[1100, *LAYERS_HPA[1:]], layers=True)[COLUMN].values[0]
    np.testing.assert_allclose(layers[:9], true_columns_du()[:9], rtol=1e-4)
    assert np.isnan(layers[9:]).all()
    by_km = regrid(flight.isel(vertical=slice(None, None, -1)), altitude_km=[0, 34.15], layers=True)
    # A sonde's column takes gravity as constant; it is 0.7 % weaker where the ozone is.
    assert by_km[COLUMN].item() / flight[COLUMN].item() == pytest.approx(1.006, abs=2e-3)

    errors = KERNEL @ KERNEL.T
    nadir = layered(
        true_columns_du(), covariance=errors, uncertainty=np.sqrt(np.diag(errors)), avk=KERNEL
    )
    whole = regrid(nadir, pressure_hpa=[1000, 0.1], layers=True)
    assert whole[COLUMN].item() == pytest.approx(true_columns_du().sum())
    assert whole[f"{COLUMN}_uncertainty"].item() == pytest.approx(np.sqrt(errors.sum()))
    # A change that keeps the shape within the new layers is seen alike on both grids.
    coarse = regrid(nadir, pressure_hpa=LAYERS_HPA[[0, 4, 13]], layers=True).isel(time=0)
    change = true_columns_du() * np.where(LAYERS < 4, 0.2, -0.1)
    seen = coarse[f"{COLUMN}_avk"].values @ np.add.reduceat(change, [0, 4])
    np.testing.assert_allclose(seen, np.add.reduceat(KERNEL @ change, [0, 4]))


def test_regridding_and_smoothing_are_harps(tmp_path, debian_tools, measured):
    flight, levels = sonde(tmp_path, top_km=50, step_km=0.5), [500.0, 123.0, 31.0, 9.0]
    flight = flight.drop_vars([COLUMN, f"{COLUMN}_reported"])
    for axis, units, grid in (("pressure", "hPa", levels), ("altitude", "km", [3.3, 17.0, 30.1])):
        theirs = harp(flight, tmp_path, f"regrid(vertical, {axis} [{units}], {tuple(grid)})")
        ours = regrid(flight, **{f"{axis}_{units.lower()}": grid})
        np.testing.assert_allclose(ours.O3_partial_pressure, theirs.O3_partial_pressure, rtol=1e-10)

    fine = layered(true_columns_du(hpa := np.geomspace(1000, 0.1, 60)), hpa)
    theirs = harp(
        fine, tmp_path, f"rebin(vertical, pressure_bounds [hPa], {tuple(LAYERS_HPA.tolist())})"
    )
    ours = regrid(fine, pressure_hpa=LAYERS_HPA, layers=True)
    np.testing.assert_allclose(ours[COLUMN], theirs[COLUMN], rtol=1e-10)

    nadir = layered(true_columns_du(), apriori=0.8 * true_columns_du()[::-1], avk=KERNEL)
    for name, dataset in (("nadir", nadir), ("fine", fine)):
        dataset["collocation_index"] = "time", np.zeros(1, np.int32)
        hpa = np.sqrt(dataset.pressure_bounds.prod("independent_2")).assign_attrs(units="hPa")
        gomosjax.write(dataset.assign(pressure=hpa), tmp_path / f"{name}.nc", to="harp")
    fine_with = gomosjax.read(tmp_path / "fine.nc")
    operation = f'smooth({COLUMN}, vertical, pressure [hPa], "{tmp_path / "nadir.nc"}")'
    theirs = harp(fine_with, tmp_path, operation)
    np.testing.assert_allclose(smooth(fine, nadir).smoothed, theirs[COLUMN], rtol=1e-10)
    np.testing.assert_allclose(
        smooth(fine_with, gomosjax.read(tmp_path / "nadir.nc")).smoothed, theirs[COLUMN], rtol=1e-10
    )

    for kind, units in (("number_density", "molec/cm3"), ("volume_mixing_ratio", "ppmv")):
        theirs = harp(flight, tmp_path, f"derive(O3_{kind} {{time,vertical}} [{units}])")
        np.testing.assert_allclose(
            to_quantity(flight, kind)[f"O3_{kind}"], theirs[f"O3_{kind}"], 1e-5
        )


def test_real_sondes_on_layers_are_harps(shared, tmp_path, debian_tools, measured):
    worst, km = 0, (2.0, 6.0, 12.0, 17.0, 22.0, 26.0, 30.0)
    steps = (
        f"derive({DENSITY} {{time,vertical}});"
        "derive(altitude_bounds {time,vertical,independent} [km]);"
        f"derive({COLUMN} {{time,vertical}} [DU]); keep({COLUMN}, altitude_bounds);"
        f"rebin(vertical, altitude_bounds [km], {km})"
    )
    for name in ("woudc/20060518*", "woudc/20070707*", "ames/le*", "shadoz/reu*"):
        flight = gomosjax.read(next(shared.glob(f"data/measured/sondes/{name}")))
        plain = flight[["pressure", "O3_partial_pressure", "temperature", "altitude"]]
        plain = plain.isel(vertical=np.unique(flight.altitude.values[0], return_index=True)[1])
        ours = regrid(flight, altitude_km=km, layers=True)
        worst = max(
            worst, abs(ours[COLUMN] / harp(plain, tmp_path, steps)[COLUMN] - 1).max().item()
        )
    measured(f"{100 * worst:.3f} %")
    assert worst < 2e-4


def test_converting_and_smoothing_commute(profiles, simulation):
    truth = simulation.truth.isel(time=0)
    on_levels = profiles.copy()
    true = np.interp(profiles.altitude, truth.altitude, truth[DENSITY])
    on_levels[DENSITY] = profiles[DENSITY].copy(data=true)
    ratios = to_quantity(profiles, "volume_mixing_ratio")
    per_ppmv = (profiles.number_density / 1e6).values
    first, second = smooth(on_levels, profiles), smooth(on_levels, ratios)
    np.testing.assert_allclose(first.smoothed[0], profiles[f"{DENSITY}_avk"][0].values @ true[0])
    np.testing.assert_allclose(second.smoothed * per_ppmv, first.smoothed, rtol=1e-6)
    variance = np.diagonal(ratios[f"{RATIO}_covariance"], axis1=1, axis2=2)
    np.testing.assert_allclose(variance, ratios[f"{RATIO}_uncertainty"] ** 2, rtol=1e-5)
    back = to_quantity(ratios, "number_density")
    for name in ("NO2_number_density", f"{DENSITY}_avk", f"{DENSITY}_covariance"):
        np.testing.assert_allclose(back[name], profiles[name], rtol=1e-6)


def test_sonde_is_extended_by_the_prior_and_smoothed(tmp_path):
    true, prior = true_columns_du(), 1.3 * true_columns_du()
    top_km = round(7 * np.log(1000 / 5.7), 1)
    seen = smooth(sonde(tmp_path, top_km=top_km), layered(true, apriori=prior, avk=KERNEL)).isel(
        time=0
    )
    top_hpa = 1000 * np.exp(-top_km / 7)
    share = np.log(8 / top_hpa) / np.log(2)
    partly = true_columns_du(np.array([8, top_hpa]))[0] + (1 - share) * prior[9]
    extended = np.r_[true[:9], partly, prior[10:]]
    np.testing.assert_allclose(seen.unsmoothed, extended, rtol=1e-4)
    np.testing.assert_allclose(
        seen.smoothed[:9], (prior + KERNEL @ (extended - prior))[:9], rtol=1e-4
    )
    assert seen.smoothed[9:].isnull().all() and seen.coverage[9] == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize("kind", ["number_density", "volume_mixing_ratio"])
def test_sonde_on_uneven_levels_is_the_profile_there(kind, tmp_path):
    retrieval = to_quantity(limb(np.geomspace(10, 45, 20)), kind)
    seen = smooth(sonde(tmp_path, top_km=50), retrieval)
    np.testing.assert_allclose(seen.smoothed[0, 1:-1], retrieval[f"O3_{kind}"][0, 1:-1], rtol=2e-3)
    np.testing.assert_allclose(smooth(retrieval, retrieval).smoothed, retrieval[f"O3_{kind}"])


def test_comparison_from_files(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "LARGE_BYTES", 0)
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 100_000)
    folder = tmp_path / "sondes"
    folder.mkdir()
    sonde(folder, "north.csv")
    sonde(folder, "later.csv", time="23:59:00")
    sonde(folder, "low.csv", time="23:00:00", top_km=25)
    sonde(folder, "pole.csv", latitude=-90, longitude=170)
    (folder / "notes.txt").write_text("about these")
    (folder / "bad.csv").write_text("#CONTENT\n")
    factors = np.r_[np.linspace(0.9, 1.2, 101), 1.25, 2.0, 3.0]
    true, place = true_columns_du(), (np.r_[np.full(101, 45.3), -89.8, 45, 47], 0.0, START)
    nadir = layered(factors[:, None] * true, place=place, apriori=true, avk=KERNEL)
    nadir[f"{COLUMN}_validity"] = "time", (factors == 2).astype(np.int8)
    gomosjax.write(nadir, tmp_path / "nadir.nc")
    arguments = ["compare", tmp_path / "nadir.nc", "-r", folder, "-o", tmp_path / "pairs.nc"]
    run = CliRunner().invoke(app, list(map(str, arguments)))
    assert run.exit_code == 1 and "bad.csv" in run.output and "1 sonde(s) ended" in run.output
    result = gomosjax.read(tmp_path / "pairs.nc")
    assert list(result.reference_source) == ["north.csv"] * 101 + ["pole.csv"]
    assert list(result.difference_count[:, 3]) == [1, 0, 101, 102]
    np.testing.assert_allclose(result.difference_median[:, 3], [25, np.nan, 5, 5.15], atol=0.03)
    np.testing.assert_allclose(
        result.difference_percentiles[2, 3], [-9.25, -5.2, 15.2, 19.25], atol=0.03
    )
    assert list(result.requirement_met[:, 3]) == [0, 0, 1, 1]
    assert list(result.requirement[2, [0, 6]]) == [20, 15] and not result.difference_count[2, 9]
    assert len(gomosjax.plot(result).axes) == 3 and len(gomosjax.plot(folder / "low.csv").axes) == 2
    with pytest.raises(InputError, match="0 pairs lie within 1 km and 2 h"):
        gomosjax.compare(nadir.isel(time=[0]), folder / "north.csv", distance_km=1)


def test_totals_and_mixed_inputs(tmp_path):
    true = true_columns_du()
    ground = rows(O3_column_number_density=([true.sum() * 2.6867e16], "molec/cm2"))
    result = gomosjax.compare(layered(1.02 * true), ground)
    assert result.difference.item() == pytest.approx(2) and result.requirement_met[-1]
    assert gomosjax.plot(result).axes and gomosjax.plot(ground).axes

    total = layered(
        true, apriori=(0.9 + 0.1 * (LAYERS == 12)) * true, avk=np.linspace(0.4, 1.2, true.size)
    )
    total[COLUMN] = "time", [300.0], {"units": "DU"}
    found = gomosjax.compare(total, sonde(tmp_path, top_km=50.9)).reference.item()
    seen = np.where(LAYERS == 12, 1, 0.9 + 0.1 * total[f"{COLUMN}_avk"][0].values)
    assert found == pytest.approx(true @ seen, rel=2e-4)
    with pytest.warns(InputWarning, match="another kind of comparison"):
        mixed = gomosjax.compare([layered(true), limb(np.arange(10.0, 30))], sonde(tmp_path))
    assert mixed.sizes["time"] == 1 and "failed_inputs" in mixed.attrs


def test_retrieved_occultation_against_its_truth(profiles, simulation, measured):
    result = gomosjax.compare(profiles, simulation.truth).isel(time=0)
    band = (result.altitude > 22) & (result.altitude < 50)
    # The levels of one profile share much of their error, so this takes several.
    draws = [gomosjax.simulate(star_magnitude=-1.44, seed=seed).level1b for seed in range(6)]
    pairs = gomosjax.compare(gomosjax.retrieve(draws), simulation.truth)
    pairs = pairs[["satellite", "reference", "satellite_uncertainty", "difference"]].where(
        (pairs.altitude > 22) & (pairs.altitude < 50)
    )
    scores = (pairs.satellite - pairs.reference) / pairs.satellite_uncertainty
    assert abs(pairs.difference.mean()) < 0.3 and 0.7 < np.sqrt((scores**2).mean()) < 1.3
    bright = profiles.assign(solar_zenith_angle=profiles.solar_zenith_angle.copy(data=[60.0]))
    with pytest.raises(InputError, match="none has values"):
        gomosjax.compare(bright, simulation.truth)
    unscreened = gomosjax.compare(bright, simulation.truth, screen=False).isel(time=0)
    xr.testing.assert_equal(unscreened.difference[band], result.difference[band])


def test_layers_in_any_order_and_unlike_ones(tmp_path):
    true, flight = true_columns_du(), sonde(tmp_path)
    nadir = layered(1.1 * true, apriori=0.8 * true, avk=KERNEL)
    upside_down = nadir.isel(vertical=slice(None, None, -1), vertical_2=slice(None, None, -1))
    inputs = [
        nadir,
        upside_down,
        nadir.transpose("vertical_2", ...),
        layered(true[:6], LAYERS_HPA[:7]),
    ]
    with pytest.warns(InputWarning, match="dataset 4 with .* another kind"):
        result = gomosjax.compare(inputs, flight)
    np.testing.assert_allclose(result.difference, result.difference[[0, 0, 0]])
    totals = rows(time=START + HOUR * np.arange(2), **{COLUMN: ([np.nan, true.sum()], "DU")})
    upper = nadir.isel(vertical=slice(4, None), vertical_2=slice(4, None))
    assert gomosjax.compare([nadir, upper], totals).difference.item() == pytest.approx(10)
