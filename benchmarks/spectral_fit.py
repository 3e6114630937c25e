"""Our spectral fit, and our whole chain, against a loop of scipy.optimize.least_squares.

SciPy gets our spectra, our first guess and an analytic Jacobian, and must find the same columns.
"""

from functools import partial

import jax
import numpy as np
from scipy.optimize import least_squares
from timing import Row, laps, night, occultations, race, ratio_row, spread_row

import gomosjax
from gomosjax import load_recipe
from gomosjax._base.xla_hints import map_used
from gomosjax.occultation.algorithm import OccultationAlgorithm
from gomosjax.occultation.level1.prepare import prepare
from gomosjax.occultation.paths import trace_paths
from gomosjax.occultation.spectral_inversion import first_guess, fit_spectrum
from gomosjax.occultation.spectral_model import Pixels, describe_rays
from gomosjax.oe.implicit_covariances import DiagonalCovariance

COPIES, SCIPY_COPIES = 12, 3  # of each file, in one round
RECIPE = load_recipe("ipf6")


@jax.jit
def _spectra(tables, occultation):
    steady = np.ones(occultation.weight.shape)
    rays = describe_rays(RECIPE, tables, occultation, trace_paths(occultation), steady, None)
    spectrum = partial(Pixels.of(RECIPE.spectral, occultation).spectrum, RECIPE.spectral, tables)
    spectra = map_used(spectrum, occultation.used, rays)
    return spectra, map_used(first_guess, occultation.used, spectra)


def fitting_problem(level1b):
    """The spectra with their models, and a first guess of their columns."""
    occultation = prepare(level1b, RECIPE).occultation
    problem = _spectra(OccultationAlgorithm(load_recipe("ipf6")).tables, occultation)
    return jax.tree.map(lambda array: array[occultation.used], problem)


@jax.jit
def fit_with_jax(spectra, start):
    settings = RECIPE.spectral
    fit = partial(
        fit_spectrum, max_iterations=settings.max_iterations, tolerance=settings.tolerance
    )
    used = np.ones(len(start), bool)
    return map_used(fit, used, spectra, DiagonalCovariance(spectra.weight), start)


def fit_one_with_scipy(measured, weight, known, basis, start, options):
    used = weight > 0
    root, scale = np.sqrt(weight[used]), np.abs(basis[:, used]).max(axis=1)
    measured, known, basis = root * measured[used], root * known[used], basis[:, used].T / scale
    fit = least_squares(
        lambda x: known * np.exp(-basis @ x) - measured,
        start * scale,
        jac=lambda x: -(known * np.exp(-basis @ x))[:, None] * basis,
        **options,
    )
    return fit.x / scale


def scipy_loop(problem, options):
    spectra, start = problem
    rays = list(zip(*jax.device_get([*spectra, start]), strict=True))
    return lambda: np.array([fit_one_with_scipy(*ray, options) for ray in rays])


def fit(scratch):
    problem = fitting_problem(gomosjax.simulate(scintillation=False).level1b)
    # The second peer stops at the fall in chi-square at which we stop.
    loose = RECIPE.spectral.tolerance / problem[0].measured.shape[1]
    peers = {
        "SciPy's defaults": scipy_loop(problem, {}),
        "MINPACK at our tolerance": scipy_loop(problem, {"method": "lm", "ftol": loose}),
    }
    times = race(21, peers | {"ours": partial(fit_with_jax, *problem)})
    for name, least in zip(peers, (15, None), strict=True):
        what = f"the noise-only spectral fit against {name}"
        yield ratio_row(what, times["ours"], times[name], least)
    solution = fit_with_jax(*problem)
    sigma = np.sqrt(np.diagonal(solution.covariance, axis1=1, axis2=2))
    worst = max(np.abs((peer() - solution.state) / sigma).max() for peer in peers.values())
    yield Row("their largest difference", f"{worst:.1g} sigma", "0.05", worst < 0.05)


def chain(scratch):
    files, noise = occultations(scratch), scratch / "noise.toml"
    noise.write_text('extends = "algom2s"\nspectral.covariance = "noise"\n')
    folder = night(scratch, COPIES * len(files))
    loops = [scipy_loop(fitting_problem(gomosjax.read(path)), {}) for path in files]

    def ours(recipe, inputs=folder, copies=COPIES):
        found = gomosjax.retrieve(inputs, recipe=recipe, output=scratch / "all.nc", workers=0)
        assert found.sizes["time"] == copies * len(files)

    def theirs():
        with np.errstate(all="ignore"):  # its trial steps overflow on dim rays
            return [loop() for loop in loops for _ in range(SCIPY_COPIES)]

    for recipe in ("algom2s", noise):
        ours(recipe, files, copies=1)
    runs = {
        "`algom2s`": partial(ours, "algom2s"),
        "SciPy": theirs,
        "`algom2s` with the noise-only covariance": partial(ours, noise),
    }
    times = laps(5, runs, rewarm=False)
    scipy_s = np.array(times.pop("SciPy")) / (SCIPY_COPIES * len(files))
    for name, least in zip(times, (2.5, 4), strict=True):
        what = f"{name}, N1 files to one netCDF file, against SciPy's spectral fit alone"
        yield spread_row(what, np.array(times[name]) / (COPIES * len(files)), scipy_s, least)
