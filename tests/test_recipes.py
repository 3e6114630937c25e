import dataclasses

import pytest
from support import load_any_recipe, write_recipe

import gomosjax
from gomosjax._base.presets import geometry_of, to_toml
from gomosjax.occultation.recipe import load_recipe


@pytest.mark.parametrize("name", gomosjax.recipes())
def test_printed_and_recorded_recipes_read_back(name, tmp_path):
    geometry = geometry_of(name)
    recipe = load_any_recipe(name)
    assert geometry != "occultation" or recipe.triplet.enabled == (name == "algom2s")
    for text in (gomosjax.recipes()[name], to_toml(recipe)):
        path = write_recipe(tmp_path, text)
        assert load_any_recipe(path) == recipe and geometry_of(path) == geometry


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
