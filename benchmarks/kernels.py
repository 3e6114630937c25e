"""How batches pay, and how near each kernel comes to the machine's arithmetic limit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from nadir import NM, scattering_call
from operations import count_operations
from spectral_fit import RECIPE, fit_with_jax, fitting_problem
from timing import Row, duration, night, occultations, race, simulations

import gomosjax
from gomosjax._base.xla_hints import map_used
from gomosjax.occultation.level1.prepare import prepare
from gomosjax.occultation.paths import trace_paths
from gomosjax.occultation.photometer_correction import correct_scintillation
from gomosjax.occultation.vertical_inversion import tuned_inversions
from gomosjax.oe.implicit_covariances import CorrelatedCovariance, DampedWave

MATRIX_SIZE = 2048


def batches(scratch):
    run = partial(gomosjax.retrieve, night(scratch, 256), workers=0)
    runs = {size: partial(run, batch_size=size) for size in (1, 256)}
    for size in runs:
        gomosjax.retrieve(occultations(scratch), batch_size=size, workers=0)
    one_s, many_s = (time / 256 for time in race(1, runs, rewarm=False).values())
    measured = f"{many_s / one_s:.2f} times ({duration(many_s)} against {duration(one_s)})"
    what = "an occultation in a batch of 256, over one by itself"
    yield Row(what, measured, "at most 1.15", many_s <= 1.15 * one_s)


def sweeps(spectra):
    wave = DampedWave(0.867, 1.315, 0.557)
    position = jnp.linspace(0, 100, spectra.weight.shape[1])

    def one(spectrum):
        covariance = CorrelatedCovariance.factorise(spectrum.weight, spectrum.known, position, wave)
        return covariance.weigh(jnp.vstack([spectrum.basis, spectrum.measured]))

    return map_used(one, np.ones(len(spectra.weight), bool), spectra)


def kernels(scratch):
    level1b = simulations()[0]
    occultation = jax.device_put(prepare(level1b, RECIPE).occultation)
    paths, (spectra, start) = jax.jit(trace_paths)(occultation), fitting_problem(level1b)
    steps = float(fit_with_jax(spectra, start).iterations.mean())
    photometer = partial(correct_scintillation, instrument=RECIPE.instrument, smoothing_km=3.0)
    radiance = scattering_call(polarised=True, accelerated=False)
    square = jnp.ones((MATRIX_SIZE, MATRIX_SIZE))
    cases = {
        "the limit: a large matrix product": (jnp.matmul, square, square),
        "ray tracing and path weights": (trace_paths, occultation),
        "photometer correction": (photometer, occultation, paths),
        "spectral fit, noise only": (fit_with_jax, spectra, start),
        "correlated covariance: factors and one solve": (sweeps, spectra),
        "tuning of four vertical inversions": (partial(tuned_inversions, RECIPE.profiled), paths),
        f"polarised radiance and Jacobian, {NM.size} wavelengths": radiance,
    }
    calls = {name: partial(jax.jit(function), *rest) for name, (function, *rest) in cases.items()}
    times, limit = race(9, calls), None
    for name, (function, *rest) in cases.items():
        rate = count_operations(jax.make_jaxpr(function)(*rest), steps) / times[name]
        limit = limit or rate
        measured = f"{duration(times[name])}, {rate / 1e9:.1f} GFLOP/s, {100 * rate / limit:.0f} %"
        yield Row(name, measured)
