import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import write_recipe

import gomosjax
from gomosjax import load_recipe
from gomosjax._base.settings import for_device


@pytest.mark.parametrize("name", gomosjax.recipes())
def test_printed_and_recorded_recipes_read_back(name, tmp_path):
    recipe = load_recipe(name)
    assert recipe.geometry_name != "occultation" or recipe.triplet.enabled == (name == "algom2s")
    for text in (gomosjax.recipes()[name], recipe.to_toml()):
        path = write_recipe(tmp_path, text)
        assert load_recipe(path) == recipe


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_short_recipe_changes_only_its_keys(encoding, tmp_path):
    text = '# modifié\r\nextends = "algom2s"\r\n[spectral]\r\naerosol_degree = 3\r\n'
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    base = load_recipe("algom2s")
    spectral = dataclasses.replace(base.spectral, aerosol_degree=3)
    assert load_recipe(tmp_path / "mine.toml") == dataclasses.replace(base, spectral=spectral)


def test_instrument_is_found_beside_its_recipe(tmp_path):
    (tmp_path / "wide.toml").write_text("slit_fwhm_nm = 1.1")
    assert (
        load_recipe(write_recipe(tmp_path, 'instrument = "wide.toml"')).instrument.slit_fwhm_nm
        == 1.1
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("spectral.aerosol_degre = 1", "nearest known one is spectral.aerosol_degree"),
        ("[Spectral]", "nearest known one is spectral"),
        ("spectral.aerosol_degree = 1.5", "must be a whole number"),
        ("spectral.passes = 0", "spectral.passes must be from 1 to 12"),
        ("spectral.tolerance = nan", "must be a number"),
        ('spectral.covariance = "dense"', "'full' or 'noise'"),
        ('spectral.gases = ["O3", "NO2", "NO3", "SO2"]', r"no \[species.SO2\]"),
        ("species.O3.resolution_km = [[40, 3], [30, 2]]", "increase"),
        ("scintillation.sine_share = 2", "not positive definite"),
        ('extends = "recipe.toml"', "circle"),
        ('extends = "one-step"\ntriplet.enabled = true', "a joint fit needs"),
        ('extends = "one-step"\njoint.aerosol = "held"', 'only if own_prior is "kept"'),
        ('extends = "one-step"\nspectral.aerosol_degree = 4', "a pair for each degree"),
        ('extends = "graz"\njoint.channels_nm = [760]', "must lie within"),
        ('extends = "graz"\njoint.priors.O3.sigma = [[1, -1]]', "joint.priors.O3.sigma must"),
        ("joint.air_sigma = 0.1", "the key joint.* is missing"),
        ("systematic.pointing_km = 50", "systematic.pointing_km must be from 0 to 1"),
        ('extends = "opus"', "neither a file nor one of"),
        ("[spectral", "not valid TOML"),
    ],
)
def test_mistake_names_file_and_cause(text, cause, tmp_path):
    with pytest.raises(gomosjax.InputError, match=rf"recipe\.toml: .*{cause}"):
        load_recipe(write_recipe(tmp_path, text))


def test_name_path_mapping_and_object_give_the_same_recipe(tmp_path):
    changes = {"species": {"O3": {"resolution_km": [[30, 3]]}}}
    path = write_recipe(tmp_path, 'extends = "ipf6"\nspecies.O3.resolution_km = [[30, 3]]')
    wanted, base = load_recipe(path), load_recipe("ipf6")
    as_array = {"species": {"O3": {"resolution_km": np.array([[30.0, 3.0]])}}}
    for given in ({"extends": "ipf6", **changes}, {"extends": base, **as_array}, wanted):
        assert load_recipe(given) == wanted
    assert base.replace(changes) == wanted != base == load_recipe("ipf6")
    assert wanted.species["O3"].resolution_km == ((30.0, 3.0),)
    assert base.name == "ipf6" and base.replace(changes).replace({}).name == "ipf6, changed"
    with pytest.raises(dataclasses.FrozenInstanceError):
        base.spectral.passes = 3


def test_mapping_changes_one_key_of_the_instrument(tmp_path):
    (tmp_path / "wide.toml").write_text("slit_fwhm_nm = 1.1")
    parent = write_recipe(tmp_path, 'instrument = "wide.toml"')
    instrument = load_recipe({"extends": parent, "instrument": {"exposure_s": 0.4}}).instrument
    assert (instrument.slit_fwhm_nm, instrument.exposure_s) == (1.1, 0.4)
    omi = load_recipe("opera-omi")
    assert omi.replace({"instrument": "gome"}).instrument.product_prefixes[0] == "ER2_"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"spectral": {"passes": 0}}, "the recipe: spectral.passes must be from 1 to 12"),
        ({"species": {"O3": {"resolution": 1}}}, "nearest known one is species.O3.resolution_km"),
        ({"spectral": {3: 1}}, "unknown key spectral.3"),
        ({"extends": 3}, "extends must be the name or path"),
        ({"extends": "opera", "geometry": "sideways"}, "must be one of occultation"),
        ({"elements": ["SlitWidth()"]}, "can be given only from Python"),
        (["ipf6"], "a name, a path, a mapping or a recipe object"),
    ],
)
def test_mistake_in_a_mapping_names_its_key(given, cause):
    with pytest.raises(gomosjax.InputError, match=cause):
        load_recipe(given)


@pytest.mark.parametrize("name", gomosjax.recipes())
def test_recipe_is_a_pytree_of_floats_that_survives_a_journey(name):
    recipe = load_recipe(name)
    leaves, structure = jax.tree.flatten(recipe)
    assert all(type(leaf) is float for leaf in leaves)
    assert bool(leaves) == (recipe.geometry_name != "merge")
    assert load_recipe(jax.tree.unflatten(structure, map(jnp.asarray, leaves))) == recipe
    assert jax.tree.structure(pickle.loads(pickle.dumps(recipe))) == structure


@pytest.mark.parametrize(
    ("name", "changes", "compiles"),
    [
        ("ipf6", {"species": {"NO2": {"resolution_km": [[30, 6]]}}}, False),
        ("ipf6", {"rays": {"top_km": 90}, "instrument": {"slit_fwhm_nm": 0.81}}, False),
        ("one-step", {"joint": {"priors": {"O3": {"relative_sigma": 0.3}}}}, False),
        ("godfit", {"fit": {"ring_sigma": 0.1, "model_error": 0.01}}, False),
        ("omps-nasa", {"ozone": {"sigma": 0.2, "noise_floor": 0.01}}, False),
        ("forli", {"instrument": {"noise_w_cm2": 1e-8}}, False),
        ("godfit", {"fit": {"ring_sigma": 0}}, True),
        ("ipf6", {"spectral": {"passes": 3}}, True),
    ],
)
def test_only_structure_makes_a_new_program(name, changes, compiles):
    old, new = (for_device(load_recipe({"extends": name, **each})) for each in ({}, changes))
    assert (jax.tree.structure(old) != jax.tree.structure(new)) == compiles


def test_traced_values_pass_only_where_the_setting_is_traced():
    base = load_recipe("opera")

    def doubled(value):
        return 2 * base.replace({"fit": {"model_error": value}}).fit.model_error

    assert jax.grad(doubled)(0.01) == 2
    with pytest.raises(gomosjax.InputError, match=r"ozone\.wander_deg is not a traced setting"):
        jax.jit(lambda value: base.replace({"ozone": {"wander_deg": value}}))(1.0)
    with pytest.raises(gomosjax.InputError, match=r"function\(inputs, recipe\)"):
        jax.jit(lambda recipe: gomosjax.retrieve("unread.nc", recipe=recipe))(base)
