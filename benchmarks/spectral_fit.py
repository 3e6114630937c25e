"""The noise-only spectral inversion against a loop of scipy.optimize.least_squares.

Both get the same spectra and the same first guess, and must find the same columns.
"""

import one_core  # isort: skip

import sys
from functools import partial

import jax
import numpy as np
from scipy.optimize import least_squares

import gomosjax
from gomosjax.inversion.covariance import DiagonalCovariance
from gomosjax.pipeline.prepare import prepare
from gomosjax.pipeline.setup import Setup
from gomosjax.retrievals.paths import trace_paths
from gomosjax.retrievals.recipe import load_recipe
from gomosjax.retrievals.spectral import first_guess, fit_spectrum, map_rays
from gomosjax.retrievals.spectral_model import Pixels, describe_rays

TARGET = 15
RECIPE = load_recipe("ipf6")


@jax.jit
def _spectra(tables, occultation):
    steady = np.ones(occultation.weight.shape)
    rays = describe_rays(RECIPE, tables, occultation, trace_paths(occultation), steady, None)
    spectrum = partial(Pixels.of(RECIPE.spectral, occultation).spectrum, RECIPE.spectral, tables)
    spectra = map_rays(spectrum, occultation.used, rays)
    return spectra, map_rays(first_guess, occultation.used, spectra)


def fitting_problem(level1b):
    """The spectra with their models, and a first guess of their columns."""
    occultation = prepare(level1b, RECIPE).occultation
    problem = _spectra(Setup.load("ipf6", None).tables, occultation)
    return jax.tree.map(lambda array: array[occultation.used], problem)


@jax.jit
def fit_with_jax(spectra, start):
    settings = RECIPE.spectral
    fit = partial(
        fit_spectrum, max_iterations=settings.max_iterations, tolerance=settings.tolerance
    )
    used = np.ones(len(start), bool)
    return map_rays(fit, used, spectra, DiagonalCovariance(spectra.weight), start)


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


def main():
    spectra, start = fitting_problem(gomosjax.simulate(scintillation=False).level1b)
    rays = list(zip(*jax.device_get([*spectra, start]), strict=True))
    compile_s = one_core.seconds(lambda: fit_with_jax(spectra, start))
    solution = fit_with_jax(spectra, start)
    sigma = np.sqrt(np.diagonal(solution.covariance, axis1=1, axis2=2))

    # The last peer stops at the fall in chi-square at which we stop.
    loose = RECIPE.spectral.tolerance / spectra.measured.shape[1]
    options = {
        "SciPy, defaults": {},
        "SciPy, MINPACK": {"method": "lm"},
        "SciPy, MINPACK at our tolerance": {"method": "lm", "ftol": loose},
    }
    peers = {
        name: lambda chosen=chosen: np.array([fit_one_with_scipy(*ray, chosen) for ray in rays])
        for name, chosen in options.items()
    }
    times = one_core.race(21, gomosjax=lambda: fit_with_jax(spectra, start), **peers)

    print(one_core.describe())
    print("{} rays, {} unknowns, {} pixels".format(*spectra.basis.shape))
    print(f"gomosjax: {1e3 * times['gomosjax']:.2f} ms, after {compile_s:.1f} s of compilation")
    worst = 0.0
    for name, peer in peers.items():
        difference = np.abs((peer() - solution.state) / sigma).max()
        worst = max(worst, difference)
        ratio = times[name] / times["gomosjax"]
        print(
            f"{name}: {1e3 * times[name]:.1f} ms, {ratio:.1f} times; {difference:.0e} sigma apart"
        )
    met = times["SciPy, defaults"] >= TARGET * times["gomosjax"] and worst < 0.05
    print(f"target of {TARGET} times against SciPy's defaults: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
