"""Draw the figures of the manual, `docs/figures/NAME.png`, from simulations.

Without names it draws them all, which takes some ten minutes: each recipe has to compile. It
needs no data. The spectral lines, the sensors and the stations are made up.
"""

import argparse
import io
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import gomosjax
from gomosjax import limb, nadir, oe, thermal
from gomosjax.occultation.plots.diagnosis import draw_diagnosis
from gomosjax.validation import smooth

ROOT = Path(__file__).parents[1]
DENSITY, COLUMN = "O3_number_density", "O3_column_number_density"
TRANSMISSION, RADIANCE = "wavelength_photon_transmittance", "sun_normalised_radiance"
ALTITUDE, PRESSURE, WAVELENGTH = "altitude (km)", "pressure (hPa)", "wavelength (nm)"
TRUE = {"color": "k", "linewidth": 1, "label": "truth"}
PRIOR = {"color": "grey", "linewidth": 1, "linestyle": "--", "label": "prior"}
FIGURES: dict[str, Callable[[Figure], None]] = {}


def figure(draw: Callable[[Figure], None]) -> Callable[[Figure], None]:
    FIGURES[draw.__name__.replace("_", "-")] = draw
    return draw


def retrieved(measurement: xr.Dataset, recipe: str, **options: object) -> xr.Dataset:
    return gomosjax.retrieve(measurement, recipe=recipe, **options).isel(time=0)


def km_of(profile: xr.Dataset) -> np.ndarray:
    return profile.altitude.values.ravel() / 1e3


def hpa_of(layers: xr.Dataset) -> np.ndarray:
    return np.sqrt(layers.pressure_bounds.values.reshape(-1, 2).prod(axis=1))


def true_at(row: xr.Dataset, truth: xr.Dataset, name: str) -> np.ndarray:
    return np.interp(km_of(row), km_of(truth), truth[name].values.ravel())


def with_band(axes: Axes, x: np.ndarray, sigma: np.ndarray, y: np.ndarray, label: str) -> None:
    (line,) = axes.plot(x, y, label=label, linewidth=1.3)
    axes.fill_betweenx(y, x - sigma, x + sigma, color=line.get_color(), alpha=0.2, linewidth=0)


def error_percent(axes: Axes, row: xr.Dataset, truth: xr.Dataset, name: str, label: str) -> None:
    """Retrieved less true, with the stated uncertainty around it."""
    true = true_at(row, truth, name)
    true = np.where(true > 0, true, np.nan)
    sigma = 100 * row[f"{name}_uncertainty"].values / true
    with_band(axes, 100 * (row[name].values / true - 1), sigma, km_of(row), label)
    axes.axvline(0, color="k", linewidth=0.6)
    axes.set(xlabel="retrieved less true (%)", ylabel=ALTITUDE)


def on_pressure(*panels: Axes, top_hpa: float = 0.3) -> None:
    for axes in panels:
        axes.set(yscale="log", ylim=(1000, top_hpa), ylabel=PRESSURE)


def made_up_lines(path: Path, *bands: tuple[int, tuple[float, float], float, int]) -> Path:
    """Random lines. A band is HITRAN's molecule, a range in cm-1, a top intensity and a count."""
    random, records = np.random.default_rng(0), []
    for molecule, range_per_cm, strongest, count in bands:
        for centre in np.sort(random.uniform(*range_per_cm, count)):
            intensity, energy = strongest * 10 ** random.uniform(-2, 0), random.uniform(0, 600)
            records.append(
                f"{molecule:2d}1{centre:12.6f}{intensity:10.3E} 1.000E-02.07000.300"
                f"{energy:10.4f}0.70-.008000\n"
            )
    path.write_text("".join(records))
    return path


@figure
def concepts(page: Figure) -> None:
    km, peaks_km = jnp.arange(0.0, 61.0), jnp.arange(15.0, 46.0, 5.0)
    weighting = jnp.exp(-(((peaks_km[:, None] - km) / 5) ** 2)) / 9
    mean = 1 + 5 * jnp.exp(-(((km - 30) / 14) ** 2))
    true = mean + 0.8 * jnp.sin(km / 4) + 0.3 * jnp.sin(1.3 * km)
    measured = weighting @ true + 0.1 * np.random.default_rng(0).normal(size=peaks_km.size)
    prior = oe.Prior(mean, oe.exponential(0.8, km, 6.0))
    estimate = oe.solve(oe.Problem(lambda x: weighting @ x, measured, oe.diagonal(0.1), prior))
    first, second, third, fourth = page.subplots(1, 4, sharey=True)
    first.plot(weighting.T, km, linewidth=1)
    first.set(title="weighting functions", xlabel="rows of K", ylabel=ALTITUDE)
    second.plot(true, km, **TRUE)
    second.plot(mean, km, **PRIOR)
    with_band(second, estimate.state, estimate.uncertainty, km, "retrieved")
    second.set(title="profile", xlabel="state x")
    third.plot(estimate.averaging_kernel[5:56:5].T, km, linewidth=1)
    third.set(title="averaging kernels", xlabel="every fifth row of A")
    for name, covariance in estimate.errors.items():
        fourth.plot(np.sqrt(np.diag(covariance)), km, label=name)
    fourth.plot(estimate.uncertainty, km, color="k", linewidth=1, label="total")
    fourth.set(title="errors", xlabel="1 sigma")


@figure
def two_step(page: Figure) -> None:
    level1b, truth = gomosjax.simulate()
    spectra, profile, errors = page.subplots(1, 3, width_ratios=[1.6, 1, 1])
    row = retrieved(level1b, "ipf6", fits=True)
    for km in (60, 45, 30, 20):
        ray = row.isel(vertical=np.nanargmin(np.abs(km_of(row) - km)))
        spectra.plot(ray.wavelength, ray[TRANSMISSION], linewidth=0.6)
        spectra.text(
            700,
            float(ray.fitted_transmittance[-9]) + (0.0 if km == 60 else -0.04),
            f"{km} km",
            size="small",
        )
        spectra.plot(ray.wavelength, ray.fitted_transmittance, color="k", linewidth=0.5)
    spectra.set(title="spectra and fits", xlabel=WAVELENGTH, ylabel="transmission", xlim=(240, 780))
    profile.plot(truth[DENSITY][0], km_of(truth), **TRUE)
    profile.plot(row[DENSITY], km_of(row), ".", markersize=4, label="ipf6")
    profile.set(title="ozone", xscale="log", xlim=(1e7, 1e13), ylim=(10, 100))
    profile.set(xlabel="molec/cm3", ylabel=ALTITUDE)
    error_percent(errors, row, truth, DENSITY, "ipf6")
    errors.set(title="error of ozone", xlim=(-15, 15), ylim=(10, 70))


@figure
def triplet(page: Figure) -> None:
    level1b, truth = gomosjax.simulate(
        star_magnitude=-1.44, lowest_km=8.0, noise=False, scintillation=False
    )
    spectrum, share, errors = page.subplots(1, 3, width_ratios=[1.6, 1, 1])
    atbd = {"extends": "algom2s", "triplet": {"aerosol_error": False}}
    recipes = {"ipf6": "ipf6", "the ATBD's form": atbd, "algom2s": "algom2s"}
    rows = {name: retrieved(level1b, recipe, fits=True) for name, recipe in recipes.items()}
    row = rows["algom2s"]
    ray = row.isel(vertical=np.nanargmin(np.abs(km_of(row) - 14)))
    spectrum.plot(ray.wavelength, ray[TRANSMISSION], color="k", linewidth=0.8)
    spectrum.axvspan(592, 612, color="C3", alpha=0.25, linewidth=0, label="absorbing band")
    spectrum.axvspan(521, 529, color="C2", alpha=0.25, linewidth=0, label="reference bands")
    spectrum.axvspan(670, 680, color="C2", alpha=0.25, linewidth=0)
    spectrum.set(title="spectrum at 14 km", xlabel=WAVELENGTH, ylabel="transmission")
    spectrum.set(xlim=(450, 690))
    for colour, name in (("C1", "the ATBD's form"), ("C2", "algom2s")):
        share.plot(rows[name].triplet_share, km_of(row), f"{colour}.-")
    share.set(title="weight of the triplet", xlabel="triplet_share", ylabel=ALTITUDE)
    for name, each in rows.items():
        error_percent(errors, each, truth, DENSITY, name)
    errors.set(title="error of ozone", xlim=(-25, 25))
    for axes in (share, errors):
        axes.axhline(float(row.tropopause_altitude) / 1e3, color="grey", linestyle=":")
        axes.set(ylim=(9, 24))


@figure
def diagnosis(page: Figure) -> None:
    level1b = gomosjax.simulate(star_magnitude=-0.5, obliquity_deg=35.0).level1b
    draw_diagnosis(page, retrieved(level1b, "algom2s", fits=True))


@figure
def joint(page: Figure) -> None:
    level1b, truth = gomosjax.simulate(star_magnitude=2.0)
    sizes, joined, graz = page.subplots(1, 3)
    rows = {name: retrieved(level1b, name) for name in ("ipf6", "one-step", "graz")}
    for name, row in rows.items():
        percent = 100 * row[f"{DENSITY}_uncertainty"] / true_at(row, truth, DENSITY)
        sizes.plot(percent, km_of(row), label=name)
    sizes.set(title="stated uncertainty of ozone", xlabel="1 sigma (%)", ylabel=ALTITUDE)
    sizes.set(xscale="log", xlim=(0.3, 100), ylim=(10, 70))
    for axes, name, colour in ((joined, "one-step", "tab:orange"), (graz, "graz", "tab:green")):
        axes.set_prop_cycle(color=[colour])
        error_percent(axes, rows[name], truth, DENSITY, "")
        axes.set(title=f"error of {name}", xlim=(-30, 30), ylim=(10, 70))


@figure
def temperature(page: Figure) -> None:
    level1b, truth = gomosjax.simulate()
    row = retrieved(level1b, "temperature")
    bending, profile, share = page.subplots(1, 3, sharey=True)
    bending.plot(row.bending_angle, km_of(row), label="angle")
    bending.plot(row.bending_angle_uncertainty, km_of(row), label="its uncertainty")
    units = row.bending_angle.attrs["units"]
    bending.set(title="bending", xscale="log", xlabel=units, ylabel=ALTITUDE, ylim=(10, 60))
    profile.plot(truth.temperature[0], km_of(truth), **TRUE)
    with_band(profile, row.temperature, row.temperature_uncertainty, km_of(row), "retrieved")
    profile.set(title="temperature", xlabel="K", xlim=(190, 300))
    share.plot(row.background_share, km_of(row))
    share.set(title="weight of the background", xlabel="background_share")


@figure
def hrtp(page: Figure) -> None:
    # `simulate` traces no light through waves; the tests' own ray tracer does.
    sys.path.insert(0, str(ROOT / "tests"))
    import rays

    level1b, truth = gomosjax.simulate(obliquity_deg=0.0, noise=False, scintillation=False)
    random = np.random.default_rng(1)
    kelvin = rays.smooth_temperature_k(truth) + 1.5 * np.sin(2 * np.pi * rays.KM)
    air = rays.Air.hydrostatic(kelvin * (1 + rays.saturated_waves(random)))
    level1b = rays.counted(*rays.traced_photometers(level1b, air), random, 0.0)
    row = retrieved(level1b, "hrtp")
    signals, delay, profile = page.subplots(1, 3, width_ratios=[1.4, 1, 1])
    record = level1b.isel(time=np.abs(km_of(level1b) - 25).argmin())
    counts = record.photometer_signal.transpose("photometer", ...).values[:, :120]
    for own, name, colour in zip(counts, ("blue", "red"), ("C0", "C3"), strict=True):
        signals.plot(own / own.mean(), color=colour, linewidth=1, label=name)
    signals.set(title="photometers near 25 km", xlabel="time (ms)", ylabel="signal over its mean")
    delay.plot(row.photometer_delay, km_of(row), ".", markersize=4, label="measured")
    delay.plot(row.photometer_delay_apriori, km_of(row), **PRIOR | {"label": "background"})
    units = row.photometer_delay.attrs["units"]
    delay.set(title="delay of blue", xlabel=units, ylabel=ALTITUDE, ylim=(18, 30))
    shown = (km_of(row) > 18) & (km_of(row) < 30)
    delay.set_xlim(0, 1.2 * float(row.photometer_delay_apriori[shown].max()))
    km = np.arange(18, 30, 0.02)
    profile.plot(air.temperature_at(km), km, **TRUE | {"linewidth": 0.5})
    with_band(profile, row.temperature, row.temperature_uncertainty, km_of(row), "hrtp")
    profile.set(title="temperature", xlabel="K", ylabel=ALTITUDE, ylim=(18, 30), xlim=(205, 230))


@figure
def infrared(page: Figure) -> None:
    panels = page.subplots(1, 4, width_ratios=[1.4, 1, 1.4, 1])
    with tempfile.TemporaryDirectory() as folder:
        bands = (7, (12930, 13235), 8e-24, 80), (1, (10490, 10790), 6e-22, 120)
        lines = made_up_lines(Path(folder, "made-up.par"), *bands)
        level1b, truth = gomosjax.simulate(
            star_magnitude=-1.0, star_temperature_k=3000.0, lines=lines
        )
        rows = {
            gas: retrieved(level1b, gas.lower(), lines=lines, fits=True) for gas in ("O2", "H2O")
        }
    for (gas, row), spectrum, errors in zip(rows.items(), panels[::2], panels[1::2], strict=True):
        ray = row.isel(vertical=np.nanargmin(np.abs(km_of(row) - 18)))
        spectrum.plot(ray.wavelength, ray[TRANSMISSION], ".", markersize=2, label="measured")
        spectrum.plot(ray.wavelength, ray.fitted_transmittance, "k", linewidth=0.5, label="fit")
        spectrum.set(title=f"{gas} at 18 km", xlabel=WAVELENGTH, ylabel="transmission")
        error_percent(errors, row, truth, f"{gas}_number_density", "")
        limit = 10 if gas == "O2" else 50
        errors.set(title=f"error of {gas}", xlabel="%", xlim=(-limit, limit), ylim=(12, 40))


@figure
def nadir_profile(page: Figure) -> None:
    factor = [[3.0, 1.0], [10.0, 1.1], [50.0, 0.7], [200.0, 1.0]]
    spectra, truth = nadir.simulate(ozone_factor=factor)
    spectrum, profile, kernels = page.subplots(1, 3, width_ratios=[1.4, 1, 1])
    rows = {name: retrieved(spectra, name, fits=True) for name in ("opera", "ral")}
    row = rows["opera"]
    spectrum.plot(row.wavelength, row[RADIANCE], ".", markersize=2, label="measured")
    spectrum.plot(row.wavelength, row[f"fitted_{RADIANCE}"], "k", linewidth=0.6, label="opera")
    spectrum.set(title="spectrum", yscale="log", xlabel=WAVELENGTH)
    spectrum.set(ylabel="radiance over irradiance (1/sr)")
    prior, hpa = row[f"{COLUMN}_apriori"].values, hpa_of(row)
    true = smooth(truth, row.expand_dims("time")).unsmoothed.values[0]
    profile.plot(100 * (true / prior - 1), hpa, **TRUE)
    for name, each in rows.items():
        sigma = 100 * each[f"{COLUMN}_uncertainty"].values / prior
        with_band(profile, 100 * (each[COLUMN].values / prior - 1), sigma, hpa, name)
    profile.set(title="ozone", xlabel="departure from the prior (%)")
    kernels.plot((row[f"{COLUMN}_avk"].values * prior / prior[:, None]).T, hpa, linewidth=0.9)
    kernels.set(title="averaging kernels of opera", xlabel="for relative changes")
    on_pressure(profile, kernels)


@figure
def nadir_total(page: Figure) -> None:
    huggins, chappuis, kernels = page.subplots(1, 3, width_ratios=[1.3, 1.3, 1])
    cases = (huggins, "godfit", (320.0, 340.0)), (chappuis, "chappuis", (445.0, 555.0))
    for number, (axes, name, range_nm) in enumerate(cases):
        spectra, truth = nadir.simulate(range_nm=range_nm, ozone_factor=0.9, ring=0.03)
        row = retrieved(spectra, name, fits=True)
        axes.plot(row.wavelength, row[RADIANCE], f"C{number}.", markersize=3, label="measured")
        axes.plot(row.wavelength, row[f"fitted_{RADIANCE}"], "k", linewidth=0.6, label="fit")
        title = f"{name}: {float(row[COLUMN]):.0f} DU, truth {float(truth[COLUMN].sum()):.0f}"
        axes.set(title=title, xlabel=WAVELENGTH, ylabel="radiance over irradiance (1/sr)")
        kernels.plot(row[f"{COLUMN}_avk"], hpa_of(row), ".-", label=name)
    kernels.set(title="column kernels", xlabel="DU for a DU in the layer", xlim=(0, 1.4))
    on_pressure(kernels)


@figure
def limb_scatter(page: Figure) -> None:
    factor = [[16.0, 1.0], [21.0, 0.7], [26.0, 1.0], [34.0, 1.0], [40.0, 1.15], [46.0, 1.0]]
    images, truth = limb.simulate(ozone_factor=factor, count=12, step_deg=1.1, latitude_deg=40.0)
    radiances, profile, errors = page.subplots(1, 3, sharey=True)
    for nm in (302, 322, 353, 510, 600):
        channel = images.isel(time=0, spectral=np.abs(images.wavelength.values - nm).argmin())
        radiances.plot(channel[RADIANCE], channel.altitude, label=f"{nm} nm", linewidth=1.2)
    radiances.set(title="radiance", xscale="log", xlabel="1/sr", ylabel=ALTITUDE, ylim=(10, 60))
    profile.plot(truth[DENSITY][0] / 1e12, km_of(truth), **TRUE)
    for name in ("omps-nasa", "omps-iup", "omps-usask"):
        if name == "omps-usask":
            row = gomosjax.retrieve(images, recipe=name).isel(time=5)
        else:
            row = retrieved(images.isel(time=[5]), name)
        row[DENSITY] = row[DENSITY].where(row[f"{DENSITY}_validity"] == 0)
        profile.plot(row[DENSITY] / 1e12, km_of(row), label=name, linewidth=1.2)
        error_percent(errors, row, truth, DENSITY, "")
    profile.set(title="ozone", xlabel="1e12 molec/cm3")
    errors.set(title="error of ozone", xlim=(-30, 30), ylabel="")


def iasi() -> tuple[xr.Dataset, xr.Dataset]:
    """A retrieval of 20 % more ozone than the climatology's, and its truth."""
    bands = (
        (3, (1020, 1071), 5e-20, 500),
        (1, (1020, 1080), 2e-24, 12),
        (2, (1050, 1080), 2e-23, 12),
    )
    with tempfile.TemporaryDirectory() as folder:
        lines = made_up_lines(Path(folder, "made-up.par"), *bands)
        spectra, truth = thermal.simulate(lines, ozone_factor=1.2)
        return gomosjax.retrieve(spectra, recipe="forli", lines=lines, fits=True), truth


@figure
def forli(page: Figure) -> None:
    found, truth = iasi()
    row, km = found.isel(time=0), np.arange(40) + 0.5
    spectrum, profile, kernels = page.subplots(1, 3, width_ratios=[1.6, 1, 1])
    kelvin = thermal.brightness_temperature(row.wavenumber.values, row.wavenumber_radiance.values)
    spectrum.plot(row.wavenumber, kelvin, linewidth=0.9)
    spectrum.set(title="spectrum", xlabel="wavenumber (cm-1)", ylabel="brightness temperature (K)")
    prior = row[f"{COLUMN}_apriori"].values
    profile.plot(truth[COLUMN][0, :40], km, **TRUE)
    profile.plot(prior[:40], km, **PRIOR)
    with_band(profile, row[COLUMN][:40], row[f"{COLUMN}_uncertainty"][:40], km, "forli")
    profile.set(title="ozone", xlabel="DU in each km", ylabel=ALTITUDE)
    relative = row[f"{COLUMN}_avk"].values * prior / prior[:, None]
    kernels.plot(relative[2:40:4, :40].T, km, linewidth=0.9)
    kernels.set(title="averaging kernels", xlabel="for relative changes", ylabel=ALTITUDE)


@figure
def l2_l2(page: Figure) -> None:
    spectra, truth = nadir.simulate(ozone_factor=1.2)
    ultraviolet, infrared = gomosjax.retrieve(spectra, recipe="opera"), iasi()[0]
    both = gomosjax.merge([ultraviolet, infrared], recipe="l2-l2")
    profile, sizes, freedom = page.subplots(1, 3, sharey=True)
    true, hpa = smooth(truth, both).unsmoothed.values[0], hpa_of(both)
    for name, found in (("opera", ultraviolet), ("opera and forli", both)):
        row = found.isel(time=0)
        profile.plot(100 * (row[COLUMN] / true - 1), hpa, ".-", label=name)
        sizes.plot(100 * row[f"{COLUMN}_uncertainty"] / true, hpa, ".-")
        freedom.plot(np.diag(row[f"{COLUMN}_avk"]).cumsum(), hpa, ".-")
    profile.plot(100 * (ultraviolet[f"{COLUMN}_apriori"][0] / true - 1), hpa, **PRIOR)
    profile.set(title="error of ozone", xlabel="retrieved less true (%)")
    sizes.set(title="stated uncertainty", xlabel="1 sigma (%)")
    freedom.set(title="degrees of freedom", xlabel="summed from the ground up")
    on_pressure(profile)


def record(
    values: np.ndarray, start: str, sigma: float, name: str = COLUMN, **axes: np.ndarray
) -> xr.Dataset:
    """Monthly means, on time and the axes given."""
    units = {"altitude": "km", "pressure": "hPa", "latitude": "degree_north"}
    units |= {"longitude": "degree_east", COLUMN: "DU", DENSITY: "molec/cm3"}
    time = (np.datetime64(start) + np.arange(len(values))).astype("datetime64[ns]")
    dims, about = ["time", *axes], {"units": units[name]}
    return xr.Dataset(
        {name: (dims, values, about), f"{name}_uncertainty": (dims, sigma * values, about)},
        {"time": time} | {k: (k, v, {"units": units[k]}) for k, v in axes.items()},
    )


@figure
def gto_ecv(page: Figure) -> None:
    random, years = np.random.default_rng(0), np.arange(144)[:, None] / 12
    latitude, season = np.arange(-45.0, 46, 10), np.sin(2 * np.pi * years)
    true = 300 + 0.6 * latitude * season + random.normal(0, 4, (144, 10))
    seen = true * (1 + random.normal(0, 0.002, (2, *true.shape)))
    biased = seen[1] * (1.015 + 0.0002 * latitude * season + 0.002 * years)
    sensors = {
        "reference": record(seen[0, :96], "2005-01", 0.002, latitude=latitude),
        "second": record(biased[36:], "2008-01", 0.002, latitude=latitude),
    }
    merged = gomosjax.merge(sensors, recipe="gto-ecv")
    truth = record(true, "2005-01", 0, latitude=latitude)[COLUMN]
    errors, factors = page.subplots(1, 2, width_ratios=[1.5, 1])
    for name, each in (*sensors.items(), ("merged", merged)):
        percent = (100 * (each[COLUMN] / truth - 1)).sel(latitude=45)
        errors.plot(percent.time, percent, label=name, linewidth=1)
    errors.set(title="total ozone at 45 N", ylabel="less the truth (%)")
    factor = merged.adjustment_factor.sel(sensor="second", time=slice("2008", None))
    for north in (45, 5):
        factors.plot(factor.time, factor.sel(latitude=north), label=f"{north} N", linewidth=1)
    factors.set(title="adjustment factor of the second")
    factors.tick_params("x", labelrotation=45)


@figure
def anomalies(page: Figure) -> None:
    random, years = np.random.default_rng(0), np.arange(192).reshape(-1, 1, 1, 1) / 12
    axes = {"altitude": np.array([25.0, 30.0]), "latitude": np.arange(-55.0, 56, 10)}
    east = np.arange(-170.0, 180, 20)
    wave = np.cos(np.radians(east)) * np.sin(np.radians(axes["latitude"]))[:, None]
    anomaly = np.sin(2 * np.pi * years / 2.3) * (0.05 + 0.05 * wave) * np.ones((2, 1, 1))
    true = 3e12 * (1 + 0.1 * np.sin(2 * np.pi * years)) * (1 + anomaly)
    sensors = {}
    for name, first, last, bias in (("A", 0, 192, 1.0), ("B", 0, 120, 1.15), ("C", 72, 192, 0.88)):
        seen = bias * true[first:last] * (1 + random.normal(0, 0.015, true[first:last].shape))
        start = str(np.datetime64("2003-01") + first)
        sensors[name] = record(seen, start, 0.015, DENSITY, **axes, longitude=east)
    zonal = {name: each.isel(longitude=4, drop=True) for name, each in sensors.items()}
    merged = gomosjax.merge(zonal, recipe="sage-cci-omps").sel(altitude=30, latitude=45)
    panels = page.subplot_mosaic("ac;bc", width_ratios=[1.5, 1])
    for name, each in zonal.items():
        own = each[DENSITY].sel(altitude=30, latitude=45)
        panels["a"].plot(own.time, own / 1e12, linewidth=0.9, label=name)
        own = merged[f"{DENSITY}_sensor_anomaly"].sel(sensor=name)
        panels["b"].plot(own.time, 100 * own, linewidth=0.7)
    panels["b"].plot(merged.time, 100 * merged[f"{DENSITY}_anomaly"], "k", linewidth=1)
    panels["a"].set(title="three sensors", ylabel="1e12 molec/cm3")
    panels["b"].set(title="sage-cci-omps: their anomalies, and the median", ylabel="%")
    cells = gomosjax.merge(sensors, recipe="megridop")[f"{DENSITY}_anomaly"]
    month = 100 * cells.sel(altitude=30, time="2010-07").squeeze()
    mesh = panels["c"].pcolormesh(east, month.latitude, month, cmap="RdBu_r", vmin=-10, vmax=10)
    page.colorbar(mesh, ax=panels["c"], label="anomaly (%)")
    panels["c"].set(title="megridop: one month", xlabel="longitude", ylabel="latitude")


@figure
def gop_ecv(page: Figure) -> None:
    random, hpa = np.random.default_rng(0), np.geomspace(700, 0.7, 14)
    axes = {"pressure": hpa, "latitude": np.arange(-55.0, 56, 10)}
    height = np.log(1000 / hpa)[:, None]
    usual = 3 + 55 * np.exp(-((height - 3.6 + 0.4 * np.abs(axes["latitude"]) / 55) ** 2))
    # In this made-up world, the total varies through the lower stratosphere alone.
    pattern = np.exp(-(((height - 2.6) / 0.6) ** 2))
    pattern /= pattern.sum()
    true = usual + pattern * random.normal(0, 12, (120, 1, 12))
    seen = true - pattern * 10 + random.normal(0, 0.1, true.shape)
    total = record(true.sum(axis=1), "2005-01", 0.005, latitude=axes["latitude"])
    sensors = {"OMI": record(seen, "2005-01", 0.02, **axes)}
    merged = gomosjax.merge(sensors, recipe="gop-ecv", total=total).isel(time=60, latitude=10)
    profile, slopes = page.subplots(1, 2, sharey=True)
    unscaled = merged[f"{COLUMN}_unscaled"]
    profile.plot(true[60, :, 10], hpa, **TRUE)
    profile.plot(unscaled, hpa, "C1.--", label="merged, 10 DU short")
    profile.plot(merged[COLUMN], hpa, "C0o", markersize=4, label="scaled")
    profile.set(title="one profile", xlabel="layer column (DU)")
    slopes.plot(pattern, hpa, **TRUE)
    slopes.plot(merged[f"{COLUMN}_derivative"], hpa, "o", markersize=4, label="network")
    slopes.plot(unscaled / unscaled.sum(), hpa, **PRIOR | {"label": "even scaling"})
    slopes.set(title="where a change of the total goes", xlabel="share of each layer")
    on_pressure(profile)


@figure
def msr(page: Figure) -> None:
    random, site = np.random.default_rng(0), np.repeat(np.arange(12), 50)
    day = (7 * np.tile(np.arange(50), 12)).astype("timedelta64[D]")
    true, solar = random.normal(300, 30, site.size), random.uniform(20, 78, site.size)
    seen = true + 5 - 4 * (1 / np.cos(np.radians(solar)) - 1) + random.normal(0, 2, site.size)

    def totals(du: np.ndarray, **others: tuple[np.ndarray, str]) -> xr.Dataset:
        place = {"latitude": (10.0 * site - 55, "degree_north"), COLUMN: (du, "DU")}
        place["longitude"] = 0.0 * site, "degree_east"
        rows = xr.Dataset({k: ("time", v, {"units": u}) for k, (v, u) in (place | others).items()})
        return rows.assign(datetime=("time", np.datetime64("2008-01-01T12:00", "ns") + day))

    satellite = totals(
        seen,
        solar_zenith_angle=(solar, "degree"),
        viewing_zenith_angle=(random.uniform(0, 50, site.size), "degree"),
        O3_effective_temperature=(random.normal(227, 5, site.size), "K"),
    )
    ground = totals(true + random.normal(0, 1.5, 12)[site]).assign(
        site_name=("time", site.astype(str)), sensor_name=("time", ["Brewer"] * site.size)
    )
    merged = gomosjax.merge({"satellite": satellite}, recipe="msr", ground=ground)
    angle = xr.DataArray(solar, {"du": seen}).sel(du=merged.overpass_satellite.values)
    difference = merged.overpass_satellite - merged.overpass_ground
    before, after = page.subplots(1, 2, sharey=True)
    before.plot(angle, difference, ".", markersize=3, label="overpasses")
    before.plot(angle, -merged.overpass_correction, "k.", markersize=1.5, label="fitted bias")
    before.set(title="before the correction", ylabel="satellite less ground (DU)")
    after.plot(angle, difference + merged.overpass_correction, ".", markersize=3)
    after.set(title="after it")
    for axes in (before, after):
        axes.set(xlabel="solar zenith angle (degrees)")


def draw(name: str) -> None:
    page = Figure((9.6, 3.4), layout="constrained")
    with jax.enable_x64(True):
        FIGURES[name](page)
    for axes in page.axes:
        axes.tick_params(labelsize="small")
        axes.title.set_fontsize("medium")
        if not axes.collections or axes.lines:
            axes.grid(alpha=0.25)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(fontsize="x-small")
    page.savefig(drawn := io.BytesIO(), dpi=100)
    # A palette makes the file a third of the size.
    image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(ROOT / f"docs/figures/{name}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(FIGURES)}")
    names = parser.parse_args().names or list(FIGURES)
    if unknown := set(names) - set(FIGURES):
        parser.error(f"no figure is called {', '.join(sorted(unknown))}")
    for name in names:
        draw(name)


if __name__ == "__main__":
    main()
