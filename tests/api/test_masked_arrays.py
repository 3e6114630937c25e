"""netCDF4 gives masked arrays. The number under a mask must never reach a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gomosjax
from gomosjax import limb, lines, nadir, occultation, oe, thermal

K = jnp.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
Y, KM, ONES = np.array([1.0, 2, 3, -1]), np.array([0.0, 10, 20, 30]), np.ones(4)


def problem(y=Y, sigma=0.1 * ONES, mean=ONES[:2], **settings):
    prior = oe.Prior(mean, oe.diagonal(10.0))
    return oe.Problem(lambda x, *_: K @ x, y, oe.diagonal(sigma), prior, **settings)


def line_list(centres):
    return lines.LineList(
        centres, *(value * ONES for value in (1e-20, 0.07, 0.1, 100, 0.7, 0)), [0] * 4
    )


ENTRIES = {
    "noise": lambda m: problem(sigma=m(0.1 * ONES)),
    "prior": lambda m: problem(mean=m(ONES[:2])),
    "parameters": lambda m: problem(parameters={"gain": m(ONES)}),
    "start": lambda m: oe.solve(problem(), start=m(ONES[:2]), max_iterations=1).state,
    "dense": lambda m: oe.dense(m(np.eye(3))),
    "exponential": lambda m: oe.exponential(1.0, m(KM), 3.0),
    "tikhonov": lambda m: oe.tikhonov(m(ONES), KM, 3.0),
    "cross section": lambda m: (
        gomosjax.CrossSection(300 + KM, [220], [m(1e-20 * ONES)], "lab").values
    ),
    "atmosphere": lambda m: occultation.Atmosphere(KM, 1e18 * ONES, m(250 * ONES), {}, 0 * ONES),
    "gas": lambda m: occultation.Atmosphere(KM, ONES, 250 * ONES, {"O3": m(ONES)}, 0 * ONES),
    "rays": lambda m: occultation.Geometry(m(KM), KM),
    "planck": lambda m: thermal.planck(1000.0, m(250 * ONES)),
    "brightness": lambda m: thermal.brightness_temperature(1000.0, m(1e-4 * ONES)),
    "emission": lambda m: thermal.radiance(1e3 + KM[:1], np.ones((3, 1)), m(250 * ONES), 280.0),
    "nadir": lambda m: nadir.radiance(
        nadir.Layers(KM[::-1], m(np.ones((3, 1))), np.ones((3, 1))),
        nadir.Surface(0.1),
        nadir.Angles(30.0, 0.0, 0.0),
        nadir.Solver(4, False),
    ),
    "acceleration": lambda m: nadir.Acceleration.plan(
        nadir.Layers(KM[::-1], m(np.ones((3, 9)) + np.arange(9)), np.ones((3, 9))), 4
    ),
    "limb": lambda m: limb.radiance(
        limb.Medium(KM, m(1e-3 * np.ones((4, 1))), *[1e-3 * np.ones((4, 1))] * 2, np.ones((1, 1))),
        0.1,
        limb.Sight(KM[1:3], 30.0, 0.0),
        multiple_scattering=False,
    ),
    "lines": lambda m: lines.LineSpectrum(line_list(m(1e3 + KM)), 1e3 + KM).lines,
    "line grid": lambda m: lines.LineSpectrum(line_list(1e3 + KM), m(1e3 + KM)).wavenumber_per_cm,
    "line air": lambda m: lines.LineSpectrum(line_list(1e3 + KM), 1e3 + KM)(
        1e4, m(np.array(250.0))
    ),
    "line table": lambda m: lines.LineTable(1e3 + KM, 1 + KM, 200 + KM, np.ones((16, 4)))(
        m(5 * ONES), 210.0
    ),
    "regrid": lambda m: (
        gomosjax.validation.regrid(
            xr.Dataset({"altitude": (("time", "vertical"), KM[None], {"units": "km"})}),
            altitude_km=m(KM),
        ).altitude.values
    ),
}


def outcome(entry, hidden):
    def masked(values):
        mask = np.zeros(values.shape, bool)
        mask.flat[min(1, mask.size - 1)] = True
        return np.ma.masked_array(np.where(mask, values + hidden, values), mask)

    try:
        leaves = jax.tree.leaves(entry(masked))
    except ValueError as error:
        # A function that is compiled as a whole leaves the refusal to JAX.
        assert isinstance(error, gomosjax.InputError) or "masked arrays" in str(error), error
        return [np.zeros(0)]
    return [np.asarray(leaf) for leaf in leaves if hasattr(leaf, "shape")]


@pytest.mark.parametrize("name", ENTRIES)
def test_number_under_a_mask_has_no_effect(name):
    for one, other in zip(
        *(outcome(ENTRIES[name], hidden) for hidden in (0.01, 0.02)), strict=True
    ):
        np.testing.assert_array_equal(one, other)


def test_masked_samples_are_left_out():
    y = np.ma.masked_equal([1.0, 2, -999, -1], -999)
    estimate = oe.solve(problem(y, sigma=0.1 + 0 * y))
    assert estimate.status == oe.Status.CONVERGED
    assert_allclose(estimate.state, [1, 2], atol=1e-3)
