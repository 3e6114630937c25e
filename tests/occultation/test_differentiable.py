"""Derivatives of whole occultation retrievals, and the error budget that rests on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from support import between, write_recipe

import gomosjax
from gomosjax import InputError, retrieve, simulate
from gomosjax.occultation import differentiable

# Rounding spoils small steps, and the kinks of interpolations large ones. So the best of these
# multiples counts; a wrong derivative would fail at all of them.
MULTIPLES = (1, 0.3, 3, 0.5, 2, 5)
ABSOLUTE = {
    "transmission": 1e-7,
    "wavelength_shift_nm": 1e-6,
    "tangent_km": 1e-5,
    "temperature_k": 1e-3,
}
RELATIVE = {"weight": 1e-6, "air_density_cm3": 3e-6, "cross_section": 1e-6, "prior_cm3": 1e-4}


def changes(inputs):
    """A smooth change of each input in turn."""
    none = jax.tree.map(jnp.zeros_like, inputs)
    for name, step in (ABSOLUTE | RELATIVE).items():

        def wave(array, step=step, relative=name in RELATIVE):
            phase = sum(
                3 * index / size
                for index, size in zip(np.indices(array.shape), array.shape, strict=True)
            )
            return step * (1 + 0.5 * np.sin(phase)) * (array if relative else 1)

        if jax.tree.leaves(getattr(inputs, name)):
            yield name, none._replace(**{name: jax.tree.map(wave, getattr(inputs, name))})


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    ["algom2s", *(pytest.param(name, marks=pytest.mark.heavy) for name in ("one-step", "graz"))],
)
def test_derivatives_match_finite_differences(recipe, tmp_path, measured):
    tight = write_recipe(tmp_path, f'extends = "{recipe}"\nspectral.tolerance = 1e-12')
    # The shift takes the pixels off the nodes of the cross-section tables, which are kinks.
    # Scintillation puts one at every photometer sample; only graz is smooth enough beside them.
    scene = simulate(
        lowest_km=10.0,
        obliquity_deg=20.0,
        wavelength_shift_nm=0.0137,
        scintillation=recipe == "graz",
    )
    function, inputs = differentiable(scene.level1b, recipe=tight)
    ozone = jax.jit(jax.grad(lambda x, f: jnp.nansum(f(x).value["O3"])))
    gradient = ozone(inputs, function) if recipe == "graz" else None
    push = jax.jit(lambda f, x, change: jax.jvp(lambda x: f(x).value, (x,), (change,))[1])
    sigma, errors = function(inputs).uncertainty, {}

    def error(found, change, multiple):
        up, down = (
            function(jax.tree.map(lambda x, dx, k=k: x + k * dx, inputs, change)).value
            for k in (multiple, -multiple)
        )
        return max(
            np.nanmax(np.abs(found[s] - (up[s] - down[s]) / 2 / multiple) / sigma[s])
            / np.nanmax(np.abs(found[s]) / sigma[s])
            for s in found
        )

    for name, change in changes(inputs):
        found = push(function, inputs, change)
        errors[name] = np.inf
        for multiple in MULTIPLES:
            if errors[name] > 2e-5:
                errors[name] = min(errors[name], error(found, change, multiple))
        if gradient is not None:
            pulled = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))
            assert_allclose(pulled, np.nansum(found["O3"]), rtol=1e-6)
    measured(", ".join(f"{name} {error:.0e}" for name, error in errors.items()))
    # In the pointing, no step is better than 1e-4: rounding rules below 1 cm, and kinks above.
    assert errors.pop("tangent_km") < 2e-4 and max(errors.values()) < 1e-4


@pytest.mark.slow
def test_function_gives_what_retrieve_does(level1b_file, profiles):
    function, inputs = differentiable(level1b_file)
    result, row = function(inputs), profiles.isel(time=0)
    assert_allclose(result.altitude_km[result.valid], row.altitude / 1e3)
    assert_allclose(result.value["aerosol"][result.valid], row.aerosol_extinction_coefficient)
    assert_allclose(result.uncertainty["O3"][result.valid], row.O3_number_density_uncertainty)
    with pytest.raises(InputError, match="holds no Level 1b"):
        differentiable(profiles)


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [False, True])
def test_error_budget_predicts_what_real_mistakes_do(fitted, tmp_path, measured):
    """The default recipe fits most of these mistakes away."""
    unfitted = {
        "extends": "algom2s",
        "background": {"air_sigma": [[35, 0.0], [50, 0.0], [80, 0.0]]},
        "spectral": {"shift_sigma_nm": 0.0, "lacking_sigma": 0.0},
    }
    recipe = "algom2s" if fitted else unfitted
    level1b = simulate(noise=False, scintillation=False).level1b
    gomosjax.write(retrieve(level1b, recipe=recipe, error_budget=True), tmp_path / "budget.nc")
    row = gomosjax.read(tmp_path / "budget.nc").isel(time=0)
    ozone, inside = row.O3_number_density.values, between(row, 20, 60)
    # Beer-Lambert knows only the product of cross section and density.
    assert_allclose(
        row.O3_number_density_bias_O3_cross_section[inside], -0.02 * ozone[inside], rtol=0.01
    )

    def plus(name, amount):
        return level1b.assign({name: level1b[name].copy(data=(level1b[name] + amount).values)})

    mistaken = {
        "temperature": plus("temperature", 2.0),
        "air_density": plus("background_air_density", 0.02 * level1b.background_air_density),
        "pointing": plus("altitude", 50.0),
        "wavelength": plus("wavelength_shift", 0.02),
    }
    # In per cent of ozone: what each mistake does, and a limit on what the budget misses of it.
    figures = {
        "temperature": (0.59, 0.08),
        "air_density": (0.37, 0.08),
        "pointing": (1.27, 0.07),
        "wavelength": (0.28, 0.04),
    }
    for source, wrong in mistaken.items():
        other = retrieve(wrong, recipe=recipe).isel(time=0)
        there = CubicSpline(row.altitude, ozone)(other.altitude)
        real = (100 * (other.O3_number_density.values / there - 1))[inside]
        predicted = (100 * row[f"O3_number_density_bias_{source}"].values / ozone)[inside]
        measured(
            f"{source}: up to {np.abs(real).max():.2f} %, "
            f"predicted to {np.abs(real - predicted).max():.2f}"
        )
        if not fitted:
            assert_allclose(predicted, real, atol=0.2 * np.abs(real).max())
            assert np.abs(real).max() == pytest.approx(figures[source][0], rel=0.1)
        assert np.abs(real - predicted).max() < figures[source][1]
    parts = [row[name] for name in row if name.startswith("O3_number_density_bias_")]
    assert len(parts) == 7
    assert_allclose(row.O3_number_density_uncertainty_systematic, np.linalg.norm(parts, axis=0))
