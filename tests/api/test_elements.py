"""A user's state elements, in every geometry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gomosjax
from gomosjax import InputError, StateElement, Variable, load_recipe, oe, retrieve
from gomosjax._files.layout import with_elements
from gomosjax.oe.retrieved import Retrieved
from gomosjax.oe.state import Scene, StateVector


class SlitWidth(StateElement):
    variable = Variable("slit_width_factor", "1", "on the nominal width of the slit")
    sigma: float = 0.1

    def prior(self, scene):
        return oe.Prior(1.0, oe.diagonal(self.sigma))

    def apply(self, value, scene):
        return scene.replace(line_shape=scene.line_shape.widened(value))


class Added(StateElement):
    """Adds to any attribute of the scene."""

    variable: Variable
    attribute: str
    sigma: float
    shape: tuple = ()

    def prior(self, scene):
        return oe.Prior(jnp.zeros(self.shape), oe.diagonal(self.sigma))

    def apply(self, value, scene):
        return scene.replace(**{self.attribute: getattr(scene, self.attribute) + value.sum()})


class Forgetful(SlitWidth):
    def apply(self, value, scene):
        scene.replace(level=value)


class Toy(Scene):
    read_only = ("grid",)
    level: float = 0.0
    grid: float = 0.0


def added(name="extra", attribute="level", sigma=1.0, shape=(), dimension=None):
    return Added(Variable(name, "1", dimension=dimension), attribute, sigma, shape)


def test_numbers_of_an_element_are_traced_and_the_rest_is_static():
    one, other = (
        load_recipe({"extends": "godfit", "elements": [added(sigma=sigma, shape=(2,))]})
        for sigma in (1.0, 2.0)
    )
    assert jax.tree.structure(one) == jax.tree.structure(other) and one != other
    (element,) = jax.jit(lambda recipe: recipe)(other).elements
    assert (element.sigma, element.shape, element.attribute) == (2.0, (2,), "level")


def test_recorded_recipe_names_its_elements_and_is_not_run_without_them(tmp_path):
    text = load_recipe({"extends": "godfit", "elements": [SlitWidth(0.2)]}).to_toml()
    assert 'elements = ["SlitWidth(sigma=0.2)"]' in text
    (tmp_path / "recorded.toml").write_text(text)
    with pytest.raises(InputError, match="only from Python"):
        load_recipe(tmp_path / "recorded.toml")


@pytest.mark.parametrize(
    ("name", "elements", "cause"),
    [
        ("godfit", [SlitWidth], "instances of StateElement"),
        ("godfit", [SlitWidth(), SlitWidth()], "different names"),
        ("omps-usask", [SlitWidth()], "tomography takes no elements"),
        ("o2", [SlitWidth()], "takes no elements"),
        ("hrtp", [SlitWidth()], "unknown key elements"),
    ],
)
def test_recipe_refuses_elements_that_it_cannot_fit(name, elements, cause):
    with pytest.raises(InputError, match=cause):
        load_recipe({"extends": name, "elements": elements})


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (added(shape=(2,)), "a vector whose Variable names its dimension"),
        (added(attribute="grid"), "grid may be read, but not changed"),
        (Forgetful(), "Forgetful.apply must return the changed scene"),
    ],
)
def test_mistake_in_an_element_is_named(element, cause):
    with pytest.raises(InputError, match=cause):
        StateVector.of([element], Toy()).at_free(jnp.zeros(1), Toy())
    with pytest.raises(InputError, match="has no height; it has level, grid"):
        Toy().replace(height=1.0)


def test_element_cannot_overwrite_the_product(profiles):
    row = dict(profiles.isel(time=0).variables)
    with pytest.raises(InputError, match="has a latitude already"):
        with_elements(row, [added("latitude")], {})
    with pytest.raises(InputError, match="it has 2 values, and the product's vertical has"):
        with_elements(row, [added(dimension="vertical")], {"extra": Retrieved.missing(2)})
    with pytest.raises(InputError, match="must be a letter"):
        Variable("slit/width", "1")


def errors_over_sigma(product, name, true):
    """The mean and the spread over the rows."""
    ratio = ((product[name] - true) / product[f"{name}_uncertainty"]).values
    return ratio.mean(), ratio.std(ddof=1)


@pytest.mark.slow
def test_slit_width_joins_godfit(tmp_path, measured):
    spectra, truth = gomosjax.nadir.simulate(range_nm=(320, 340), count=61)
    spectra = spectra.assign_attrs(slit_fwhm_nm=spectra.slit_fwhm_nm / 1.1)
    spectra["solar_zenith_angle"][-1] = 100.0
    recipe = {"extends": "godfit", "elements": [SlitWidth()]}
    product = retrieve(spectra, recipe=recipe, output=tmp_path / "out.nc")
    assert product.slit_width_factor[-1].isnull() and product.slit_width_factor.units == "1"
    product = product.isel(time=slice(-1))
    bias, spread = errors_over_sigma(product, "slit_width_factor", 1.1)
    measured(f"slit {product.slit_width_factor.mean():.3f}: bias {bias:.2f}, spread {spread:.2f}")
    assert product.slit_width_factor_uncertainty.max() < 0.05
    assert abs(bias) < 0.6 and abs(spread - 1) < 0.25
    total_du = truth.O3_column_number_density.sum()
    assert_allclose(product.O3_column_number_density.mean(), total_du, rtol=0.005)


@pytest.mark.slow
def test_slit_and_shift_join_an_occultation_recipe(measured):
    """The file's wavelengths are wrong, and so is the recipe's slit."""
    scenes = [gomosjax.simulate(wavelength_shift_nm=0.1, seed=seed) for seed in range(16)]
    right = retrieve([scene.level1b for scene in scenes])
    recipe = {
        "extends": "algom2s",
        "instrument": {"slit_fwhm_nm": 0.8 / 1.1},
        "elements": [SlitWidth(), Added(Variable("shift", "nm"), "wavelength_nm", 0.2)],
    }
    found = retrieve([s.level1b.drop_vars("wavelength_shift") for s in scenes], recipe=recipe)
    assert (found.status == 0).all()
    for name, true in (("shift", 0.1), ("slit_width_factor", 1.1)):
        bias, spread = errors_over_sigma(found, name, true)
        sigma = found[f"{name}_uncertainty"].mean()
        measured(f"{name} {found[name].mean():.4f} +- {sigma:.4f}: {bias:.2f}, spread {spread:.2f}")
        # The uncertainty holds an upper bound on the noise of the shared reference spectrum.
        assert abs(bias) < 1 and 0.5 < spread < 1.3
    name, inside = "O3_number_density", (right.altitude > 20e3) & (right.altitude < 60e3)
    sigma, known_sigma = (each[f"{name}_uncertainty"].where(inside) for each in (found, right))
    assert abs((found[name] - right[name]) / sigma).max() < 1
    assert 1 < (sigma / known_sigma).mean() < 1.1


@pytest.mark.slow
def test_pointing_joins_a_limb_recipe(measured):
    images = gomosjax.limb.simulate(noise=False).spectra
    lower = images.assign(altitude=images.altitude.copy(data=images.altitude.values - 0.3))
    pointing = Added(Variable("pointing", "km"), "tangent_km", 1.0)
    found = retrieve([images, lower], recipe={"extends": "omps-nasa", "elements": [pointing]})
    measured(f"{found.pointing.values} +- {found.pointing_uncertainty.values} km")
    # With the pointing free, some levels lean on the prior and are flagged for it.
    assert (found.status <= 1).all() and (found.chi_square < 1).all()
    assert (found.pointing_uncertainty < 1).all()
    assert (abs(found.pointing - [0, 0.3]) < found.pointing_uncertainty).all()


@pytest.mark.slow
def test_offsets_join_forli(band, measured):
    """Two offsets that act alike share what was added, and the prior keeps them apart."""
    recipe = {"extends": "forli", "spectral": {"range_per_cm": [1060, 1075], "oversampling": 25}}
    spectra = gomosjax.thermal.simulate(band, recipe=recipe, count=100).spectra
    offsets = Added(Variable("offset", "1", dimension="term"), "radiance_offset", 1e-4, (2,))
    found = retrieve(spectra, recipe=recipe | {"elements": [SlitWidth(), offsets]}, lines=band)
    bias, spread = errors_over_sigma(found, "slit_width_factor", 1.0)
    measured(f"slit {found.slit_width_factor_uncertainty.mean():.4f}: {bias:.2f}, {spread:.2f}")
    assert abs(bias) < 1 and 0.7 < spread < 1.2 and found.slit_width_factor_uncertainty.max() < 0.05
    assert found.offset.dims == ("time", "term") and np.isfinite(found.offset).all()
    assert_allclose(found.offset[:, 0], found.offset[:, 1], atol=1e-10)
    assert (found.offset_uncertainty > 1e-4 / np.sqrt(2)).all()
