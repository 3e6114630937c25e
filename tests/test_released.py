"""The two promises: programs keep working, and files keep opening."""

import re
import runpy
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from support import write_recipe

import gomosjax
from gomosjax import load_recipe
from gomosjax._files.netcdf import FORMAT_VERSION

RELEASED = Path(__file__).with_name("released")
SAMPLES = sorted(RELEASED.glob("format-*/*"))


def tokens(line):
    name, rest = re.match(r"(\$ gomosjax \S+|\[\S+\]|[\w.]+)(.*)", line).groups()
    return name, re.findall(r"[^\s,()]+", rest)


def keeps(old, new):
    """Whether all of a line is in another, in order. Lists of keys and flags may be reordered."""
    (name, before), (_, after) = tokens(old), tokens(new)
    if not name.startswith("gomosjax"):
        return set(before) <= set(after)
    positional = before[: before.index("*")] if "*" in before else before
    return set(before) <= set(after) and after[: len(positional)] == positional


def test_public_surface_is_listed_and_keeps_all_that_was():
    """Add a line for what is new or has grown. No line may ever go or change."""
    tool = runpy.run_path(Path(__file__).parents[1] / "tools/list_surface.py")
    listed = (RELEASED / "surface.txt").read_text("utf-8").splitlines()
    now = {tokens(line)[0]: line for line in tool["surface"]()}
    assert not set(now.values()) - set(listed)
    assert not [old for old in listed if not keeps(old, now[tokens(old)[0]])]


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("(a, b=1, *, d=3, c=2)", True),
        ("(a, b=1, e=0, *, c=2)", True),
        ("(a, e=0, b=1, *, c=2)", False),
        ("(a, b=2, *, c=2)", False),
        ("(a, b=1)", False),
    ],
)
def test_a_changed_signature_is_noticed(new, kept):
    assert keeps("gomosjax.f(a, b=1, *, c=2)", f"gomosjax.f{new}") == kept


def test_each_format_version_has_its_samples():
    assert {path.parent.name for path in SAMPLES} == {
        f"format-{version + 1}" for version in range(FORMAT_VERSION)
    }


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_sample_opens_whole(path, tmp_path):
    found = gomosjax.read(path).load()
    with netCDF4.Dataset(next(path.glob("*.nc")) if path.is_dir() else path) as file:
        assert file.gomosjax_format_version == int(path.parent.name.removeprefix("format-"))
        file.set_auto_mask(False)
        numbers = {
            name: variable[...]
            for name, variable in file.variables.items()
            if np.dtype(variable.dtype).kind in "fi"
            and "since" not in getattr(variable, "units", "")
        }
        names = set(file.variables)
    if path.stem.startswith("harmoz"):  # it is read as any HARMOZ file, into HARP's names and units
        stored = next(v for n, v in numbers.items() if "concentration" in n and "error" not in n)
        per_cm3 = 6.02214076e17 if path.stem == "harmoz-alt" else 6.02214076e23
        assert np.nansum(found.O3_number_density) == pytest.approx(per_cm3 * np.nansum(stored))
    else:
        # These two only spell out a record's axes for CF.
        assert names - {"time_bounds", "sensor_name"} <= set(found.variables)
        for name, values in numbers.items():
            if name in found.variables:
                np.testing.assert_array_equal(found[name], values, name)
    gomosjax.write(found, tmp_path / "again.nc")
    assert set(gomosjax.read(tmp_path / "again.nc").variables) == set(found.variables)
    if path.stem != "soft-calibration":
        assert gomosjax.plot(found).axes


def test_recorded_recipes_still_load(tmp_path):
    texts = {gomosjax.read(path).attrs.get("recipe_toml") for path in SAMPLES} - {None}
    for text in texts:
        path = write_recipe(tmp_path, text)
        assert set(text.splitlines()) <= set(load_recipe(path).to_toml().splitlines())
    assert len(texts) >= 7
