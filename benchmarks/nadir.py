"""Nadir radiances with their ozone Jacobians, against SASKTRAN2 on the same streams and layers."""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, race, ratio_row

from gomosjax.nadir import Acceleration, Angles, Solver, Surface, radiance

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from peers import sasktran, typical_layers

LEAST_RATIO, LEAST_ACCELERATED_RATIO, MOST_ERROR = 5, 25, 5e-4
NM = np.arange(265.0, 330.0, 0.05)


@partial(jax.jit, static_argnames="solver")
def with_jacobian(layers, surface, angles, solver, plan):
    def model(absorption):
        return radiance(layers._replace(absorption=absorption), surface, angles, solver, plan)

    value, pull = jax.vjp(model, layers.absorption)
    return value, pull(jnp.ones_like(value))[0]


def scene(polarised):
    solver = Solver(6, polarised, "pseudo-spherical", thickest=100.0)
    return typical_layers(NM, 60.0, 3), 0.1, Angles(55.0, 30.0, 60.0), solver


def scattering_call(polarised, accelerated):
    """A function and its arguments."""
    layers, albedo, angles, solver = scene(polarised)
    plan = Acceleration.plan(typical_layers(NM)) if accelerated else None
    return partial(with_jacobian, solver=solver, plan=plan), layers, Surface(albedo), angles


def scattering(scratch):
    for polarised, kind in ((False, "scalar"), (True, "polarised")):
        ours = {
            "every wavelength": partial(*scattering_call(polarised, accelerated=False)),
            "accelerated": partial(*scattering_call(polarised, accelerated=True)),
        }
        # It has one thread, three Fourier modes and no derivative that it can do without.
        theirs = {backprop: sasktran(*scene(polarised), backprop) for backprop in (True, False)}
        times = race(1 if polarised else 7, ours | theirs)
        best = min(theirs, key=times.get)
        for name, least in zip(ours, (LEAST_RATIO, LEAST_ACCELERATED_RATIO), strict=True):
            what = f"a {kind} radiance with Jacobian against SASKTRAN2's, {name}"
            yield ratio_row(what, times[name] / NM.size, times[best] / NM.size, least)
        wanted = theirs[best]()[0]
        error = max(np.abs(run()[0] / wanted - 1).max() for run in ours.values())
        target = f"{100 * MOST_ERROR:g} %"
        yield Row("their largest difference", f"{100 * error:.3f} %", target, error < MOST_ERROR)
