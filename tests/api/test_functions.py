"""`differentiable` for every geometry: its values, its derivatives, its stacks and its settings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hitran_support import made_up_band
from numpy.testing import assert_allclose

import gomosjax
from gomosjax import InputError, differentiable, load_recipe, retrieve

FORLI = {"extends": "forli", "spectral": {"range_per_cm": [1060, 1075], "oversampling": 25}}
GEOMETRIES = ["occultation", "temperature", "nadir", "limb", "thermal"]


class Case(NamedTuple):
    measurements: list
    """They differ in size, where the geometry allows that."""
    options: dict
    species: str = "O3"
    variable: str = "O3_number_density"


def case_of(geometry, band):
    if geometry in ("occultation", "temperature"):
        stars = [gomosjax.simulate(obliquity_deg=deg, seed=deg).level1b for deg in (10, 50)]
        if geometry == "occultation":
            return Case(stars, {"recipe": "ipf6"})
        return Case(stars, {"recipe": "temperature"}, "temperature", "temperature")
    if geometry == "nadir":
        fine = gomosjax.nadir.simulate(range_nm=(320, 340), cloud_fraction=0.3, ring=0.03, count=2)
        fine.spectra["solar_zenith_angle"][1] = 100.0
        coarse = fine.spectra.isel(time=[0], spectral=slice(None, None, 2))
        return Case([coarse, fine.spectra], {"recipe": "godfit"}, "O3", "O3_column_number_density")
    if geometry == "limb":
        whole = gomosjax.limb.simulate(ozone_factor=0.9).spectra
        short = gomosjax.limb.simulate(seed=1).spectra.isel(vertical=slice(8, 56))
        return Case([short, whole], {"recipe": "omps-nasa"})
    spectra = gomosjax.thermal.simulate(band, recipe=FORLI, count=2).spectra
    spectra["wavenumber_radiance"][1, :5] = np.nan
    return Case([spectra], {"recipe": FORLI, "lines": band}, "O3", "O3_column_number_density")


@pytest.fixture
def compilations():
    """It grows by one for each program that XLA compiles or fetches from its cache."""
    found = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def test_sweep_of_resolutions_compiles_once(level1b_file, profiles, compilations):
    retrieve(level1b_file)
    compilations.clear()
    errors = []
    for width_km in (2.5, 3.0, 4.0, 5.0, 6.0):
        curve = [[30, width_km], [40, width_km]]
        recipe = {"extends": "algom2s", "species": {"O3": {"resolution_km": curve}}}
        product = retrieve(level1b_file, recipe=recipe)
        row = product.isel(time=0, vertical=int(abs(product.altitude[0] - 35e3).argmin("vertical")))
        assert row.O3_number_density_vertical_resolution == pytest.approx(1e3 * width_km, rel=0.1)
        errors.append(float(row.O3_number_density_uncertainty))
    assert not compilations and errors == sorted(errors, reverse=True)
    assert product.recipe == "algom2s, changed" and "[40.0, 6.0]]" in product.recipe_toml
    jax.jit(lambda x: x + len(errors))(1.0)
    assert compilations  # so the count does work


def test_function_refuses_what_it_cannot_follow(simulation):
    function, inputs = differentiable(simulation.level1b)
    for changes, key in [
        ({"spectral": {"range_nm": [300, 600]}}, "spectral.range_nm"),
        ({"instrument": {"slit_fwhm_nm": 1.0}}, "instrument.slit_fwhm_nm"),
        (load_recipe("ipf6"), "triplet.enabled"),
    ]:
        with pytest.raises(InputError, match=f"made for another {key}"):
            function(inputs, changes)
    function, inputs = differentiable([simulation.level1b] * 2)
    with pytest.raises(InputError, match=r"2 measurements; call jax\.vmap"):
        function(inputs)


def test_no_input_is_skipped(simulation, tmp_path):
    with pytest.raises(InputError, match=r"absent\.N1"):
        differentiable([simulation.level1b, tmp_path / "absent.N1"])
    with pytest.raises(InputError, match=r"dataset 2: only \d usable spectra"):
        differentiable([simulation.level1b, simulation.level1b.isel(time=slice(5))])
    with pytest.raises(InputError, match="a recipe for `merge`"):
        differentiable(simulation.level1b, recipe="msr")


@pytest.mark.slow
@pytest.mark.parametrize(
    "geometry", [pytest.param(g, marks=[pytest.mark.heavy] * (g == "limb")) for g in GEOMETRIES]
)
def test_mapped_function_equals_retrieve_with_other_settings(geometry, band):
    """Every traced setting is changed, so none may act while the input is prepared."""
    measurements, options, species, variable = case_of(geometry, band)
    function, inputs = differentiable(measurements, **options)
    recipe = jax.tree.map(lambda setting: 0.95 * setting, function.recipe)
    found = jax.vmap(function, (0, None))(inputs, recipe)
    product = retrieve(measurements, **options | {"recipe": recipe})
    assert len(found.cost) == product.sizes["time"] and (product.status < 2).sum() == 2
    for number, valid in enumerate(found.valid):
        row = product.isel(time=number)
        known = row[variable].notnull().values
        value, sigma = row[variable].values[known], row[f"{variable}_uncertainty"].values[known]
        assert valid.sum() == known.sum()
        assert_allclose((found.value[species][number][valid] - value) / sigma, 0, atol=1e-3)
        assert_allclose(found.uncertainty[species][number][valid], sigma, rtol=1e-3)
        assert np.isnan(found.value[species][number][~valid]).all()


@pytest.mark.slow
def test_sample_occultations_stack(shared):
    folder = shared / "data/occultations"
    function, inputs = differentiable(folder, recipe="ipf6")
    found, product = jax.vmap(function)(inputs), retrieve(folder, recipe="ipf6")
    levels = product.sizes["vertical"]
    assert len(set(found.valid.sum(axis=1).tolist())) == product.sizes["time"] == 4
    difference = found.value["O3"][:, :levels] - product.O3_number_density.values
    assert np.nanmax(np.abs(difference / product.O3_number_density_uncertainty.values)) < 1e-3


def difference_errors(loss, at, gradient, least_slope):
    """For each input, and for all settings together, of the gradient along a smooth change.

    Rounding spoils small steps and kinks large ones, so the best of three counts.
    """
    inputs, recipe = at
    none = jax.tree.map(jnp.zeros_like, at)

    def wave(array):
        phase = np.linspace(0, 3, np.size(array)).reshape(np.shape(array))
        return array * (1 + 0.5 * np.sin(phase))

    changes = {
        name: (none[0]._replace(**{name: jax.tree.map(wave, value)}), none[1])
        for name, value in inputs._asdict().items()
    } | {"recipe": (none[0], jax.tree.map(lambda x: x * (1 + 0.5 * np.sin(1e3 * x)), recipe))}
    errors = {}
    for name, change in changes.items():
        slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))
        differences = [
            np.diff([
                loss(jax.tree.map(lambda x, dx, h=h: x + h * dx, at, change)) for h in (-step, step)
            ])[0] / (2 * step)
            for step in (1e-6, 1e-5, 1e-4)
        ]  # fmt: skip
        errors[name] = min(abs(slope - each) / max(abs(each), least_slope) for each in differences)
    return errors


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.parametrize("geometry", GEOMETRIES[1:])
def test_gradient_matches_finite_differences(geometry, band, measured):
    """The derivative is that of the minimum, so the fits are run to their end where they can be."""
    measurements, options, species, _ = case_of(geometry, band)
    if geometry == "nadir":
        tight = {"max_iterations": 30, "state_tolerance": 1e-12}
        options = {"recipe": {"extends": "godfit", "iteration": tight}}
    elif geometry == "thermal":
        options["recipe"] = FORLI | {"spectral": FORLI["spectral"] | {"tolerance": 1e-12}}
    given = measurements[-1] if geometry == "temperature" else measurements[-1].isel(time=[0])
    function, inputs = differentiable(given, **options)
    at = jax.tree.map(jnp.asarray, (inputs, function.recipe))

    @jax.jit
    @jax.value_and_grad
    def mean(at):
        found = function(*at)
        return jnp.log(jnp.where(found.valid, found.value[species], 0.0).sum())

    # The limb's derivative is Gauss-Newton's, which leaves out terms in the residuals. They are
    # all there is to the slope by a smooth gain or by the noise, so small slopes count as 0.2.
    least_slope, limit = (0.2, 0.1) if geometry == "limb" else (1e-6, 1e-3)
    errors = difference_errors(lambda at: mean(at)[0], at, mean(at)[1], least_slope)
    measured(", ".join(f"{name} {error:.0e}" for name, error in errors.items()))
    assert max(errors.values()) < limit


@pytest.mark.heavy
@pytest.mark.slow
def test_optax_tunes_the_smoothing_of_a_shipped_recipe(measured):
    """A faint star is noisy at 2 km. The tuned width is scored on other noise."""
    scenes = [gomosjax.simulate(star_magnitude=2.5, seed=seed) for seed in range(4)]
    pairs = [differentiable(scene.level1b, recipe="ipf6") for scene in scenes]
    truth = scenes[0].truth.isel(time=0)
    true_profile = truth.altitude.values / 1e3, truth.O3_number_density.values

    @jax.jit
    @jax.value_and_grad
    def squared_error(log_width, function, inputs):
        changes = {"species": {"O3": {"resolution_km": [[30.0, jnp.exp(log_width)]]}}}
        km = inputs.tangent_km
        scored = (km > 22) & (km < 50)
        ozone = jnp.where(scored, function(inputs, changes).value["O3"], 0.0)
        return jnp.mean((ozone / jnp.interp(km, *true_profile) - 1) ** 2, where=scored)

    start = log_width = jnp.log(2.0)
    up, down = (squared_error(start + step, *pairs[0])[0] for step in (1e-5, -1e-5))
    assert_allclose(squared_error(start, *pairs[0])[1], (up - down) / 2e-5, rtol=1e-3)
    optimizer = optax.adam(0.1)
    state = optimizer.init(log_width)
    for _ in range(25):
        update, state = optimizer.update(squared_error(log_width, *pairs[0])[1], state)
        log_width = optax.apply_updates(log_width, update)
    before, after = (
        np.sqrt(np.mean([squared_error(width, *pair)[0] for pair in pairs[1:]]))
        for width in (start, log_width)
    )
    measured(f"2 km gives {before:.1%} rms, and the tuned {np.exp(log_width):.1f} km {after:.1%}")
    assert after < 0.8 * before


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["hrtp", "h2o", "opera-omi", "ral", "chappuis", "omps-iup", "omps-usask"],
)
def test_every_other_kind_of_recipe_can_be_differentiated(name, simulation, tmp_path):
    """Tracing suffices to show that each step has a derivative, and that no setting is lost."""
    options, recipe = {}, load_recipe(name)
    if recipe.geometry_name == "nadir":
        range_nm = (445, 555) if name == "chappuis" else (265, 340)
        given = gomosjax.nadir.simulate(range_nm=range_nm).spectra
    elif recipe.geometry_name == "limb":
        given = gomosjax.limb.simulate(count=3 if recipe.tomography else 1, step_deg=1.1).spectra
    elif name == "h2o":
        options["lines"] = made_up_band(tmp_path / "water.par", 1, (10490, 10790), 6e-22, 120)
        given = gomosjax.simulate(**options).level1b
    else:
        given = simulation.level1b
    function, inputs = differentiable(given, recipe=name, **options)
    species = {"hrtp": "temperature", "h2o": "H2O"}.get(name, "O3")
    gradient = jax.eval_shape(
        jax.grad(lambda at: jnp.nansum(function(*at).value[species])), (inputs, recipe)
    )
    assert jax.tree.map(jnp.shape, gradient[0]) == jax.tree.map(jnp.shape, inputs)
