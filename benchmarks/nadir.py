"""Nadir radiances with their ozone Jacobians, against SASKTRAN2 on the same streams and layers."""

import one_core  # isort: skip

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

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


def compare(polarised):
    solver = Solver(6, polarised, "pseudo-spherical", thickest=100.0)
    layers, albedo, angles = typical_layers(NM, 60.0, 3), 0.1, Angles(55.0, 30.0, 60.0)
    plans = {"every wavelength": None, "accelerated": Acceleration.plan(typical_layers(NM))}
    ours = {
        name: partial(with_jacobian, layers, Surface(albedo), angles, solver, plan)
        for name, plan in plans.items()
    }
    # It has one thread, three Fourier modes and no derivative that it can do without.
    theirs = {
        f"SASKTRAN2, backprop {on}": sasktran(layers, albedo, angles, solver, on)
        for on in (True, False)
    }
    first = {name: one_core.seconds(run) for name, run in ours.items()}
    times = one_core.race(1 if polarised else 7, **ours, **theirs)
    best = min(theirs, key=times.get)
    wanted, _ = theirs[best]()
    print(f"polarised {polarised}; {best}: {1e6 * times[best] / NM.size:.0f} us a wavelength")
    met = True
    for (name, run), least in zip(
        ours.items(), (LEAST_RATIO, LEAST_ACCELERATED_RATIO), strict=True
    ):
        ratio, error = times[best] / times[name], np.abs(run()[0] / wanted - 1).max()
        print(
            f"  {name}: {1e6 * times[name] / NM.size:.1f} us, ratio {ratio:.1f} (target {least}), "
            f"error {100 * error:.4f} %, compilation {first[name] - times[name]:.0f} s"
        )
        met &= ratio >= least and error < MOST_ERROR
    return met


if __name__ == "__main__":
    print(one_core.describe())
    sys.exit(not all([compare(False), compare(True)]))
