"""Output as it comes: folders of parts, and resuming."""

import json
import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from runs import assert_same_results, part_count, write_night
from support import write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, read, retrieve
from gomosjax._driver import resuming
from gomosjax._files import lazy
from gomosjax.occultation import algorithm as occultations
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section

pytestmark = pytest.mark.filterwarnings("ignore::gomosjax.InputWarning")


@pytest.fixture
def night(simulation, tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "_PART_BYTES", 150e3)  # two occultations
    return write_night(tmp_path / "night", simulation.level1b, 6, broken=[2])


@pytest.fixture
def prepared(monkeypatch):
    """The orbit of each occultation that is retrieved."""
    orbits, prepare = [], occultations.prepare

    def spy(level1b, recipe):
        orbits.append(int(level1b.orbit_index))
        return prepare(level1b, recipe)

    monkeypatch.setattr(occultations, "prepare", spy)
    return orbits


def stop_after(count):
    def progress(done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_parts_open_lazily_as_the_dataset_that_memory_would_hold(night, tmp_path, monkeypatch):
    wanted = retrieve(night)
    retrieve(night, output=tmp_path / "out")
    found, opened, open_file = read(tmp_path / "out"), [], lazy.opened
    monkeypatch.setattr(lazy, "opened", lambda path: opened.append(path.name) or open_file(path))
    row = found.isel(time=-1)
    assert part_count(tmp_path / "out") == 3 and not opened
    assert row.O3_number_density.notnull().any() and opened == ["part-000003.nc"]
    for choice in ({"time": [4, 0], "vertical": -1}, {"time": 2, "vertical": slice(None, 3, -2)}):
        xr.testing.assert_equal(found.isel(choice), wanted.isel(choice))
    assert_same_results(found, wanted)
    assert found.recipe_toml == wanted.recipe_toml
    assert found.O3_number_density.attrs == wanted.O3_number_density.attrs
    report = (tmp_path / "out/failed_inputs.txt").read_text().splitlines()
    assert report[1:] == [f"{night / '002.N1'}: the file is empty"]
    assert gomosjax.screen(tmp_path / "out").sizes["time"] == 5


def test_resuming_takes_only_what_has_no_rows_and_keeps_the_order(
    night, simulation, tmp_path, prepared
):
    out = night / "out"  # among the inputs
    with pytest.raises(KeyboardInterrupt):
        retrieve(night, output=out, progress=stop_after(4))
    with pytest.warns(InputWarning, match="only 3 of 6 inputs"):
        assert "unfinished" in read(out).attrs
    gomosjax.write(simulation.level1b.assign(orbit_index=np.int32(2)), night / "002.N1", to="n1")
    prepared.clear()
    found = retrieve(night, output=out)
    assert prepared == [2, 4, 5] and not {"unfinished", "ignored_files"} & set(found.attrs)
    assert_same_results(found, retrieve(sorted(night.glob("*.N1"))))

    (out / "part-000001.nc").unlink()
    with pytest.warns(InputWarning, match="only 4 of 6 inputs"):
        read(out)
    assert list(retrieve(night, output=out).orbit_index) == list(range(6))


def test_one_file_resumes_too_and_leaves_nothing_beside_it(night, simulation, tmp_path, prepared):
    out = tmp_path / "results/out.nc"
    with pytest.raises(KeyboardInterrupt):
        retrieve(night, output=out, progress=stop_after(5))
    assert not out.exists()
    shutil.copy(night / "001.N1", night / "002.N1")  # its row goes between those of two parts
    prepared.clear()
    returned = retrieve(night, output=out)
    assert prepared == [1, 5] and list(out.parent.iterdir()) == [out]
    assert_same_results(read(out), retrieve(night))
    assert_same_results(returned, read(out))


def test_nothing_usable_leaves_nothing(simulation, tmp_path):
    night = write_night(tmp_path / "night", simulation.level1b, 2, broken=[0, 1])
    with pytest.raises(InputError, match="no input is usable"):
        retrieve(night, output=tmp_path / "out.nc")
    assert list(tmp_path.iterdir()) == [night]


def test_screening_takes_a_folder_whole_and_says_if_it_is_unfinished(night, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        retrieve(night, output=tmp_path / "out", progress=stop_after(4))
    with pytest.warns(InputWarning, match="only 3 of 6 inputs"):
        assert "unfinished" in gomosjax.screen(tmp_path / "out").attrs
    retrieve(night, output=tmp_path / "out")
    assert_same_results(gomosjax.screen(tmp_path / "out"), gomosjax.screen(retrieve(night)))


def test_another_run_is_refused_and_changes_nothing(night, tmp_path):
    out, nm = tmp_path / "out", np.arange(240.0, 700)
    kelvin = embedded_cross_section("NO2").temperature_k  # so that nothing is compiled anew
    tables = [
        {
            "NO2": gomosjax.CrossSection(
                nm, kelvin, np.outer(x * kelvin, 400 + 99 * np.sin(nm)), "lab"
            )
        }
        for x in (4e-24, 8e-24)
    ]
    retrieve(night, output=out, cross_sections=tables[0])
    before = {path: path.read_bytes() for path in out.iterdir()}
    recipe = write_recipe(tmp_path, 'extends = "algom2s"\nrays.top_km = 100.0')
    for changes, cause in [
        ({"recipe": recipe}, "differs in: recipe;"),
        ({"cross_sections": tables[1]}, "differs in: cross sections;"),
        ({"covariance": True}, "differs in: covariance;"),
        ({"inputs": night / "00[1-5].N1"}, "also had the input .*000.N1"),
        ({"inputs": read(night / "000.N1")}, "needs files"),
        ({"inputs": night / "000.N1", "output": tmp_path}, "it holds other files"),
    ]:
        with pytest.raises(InputError, match=cause):
            retrieve(**{"inputs": night, "output": out, "cross_sections": tables[0]} | changes)
    with resuming.claimed(out), pytest.raises(InputError, match="another run is writing"):
        retrieve(night, output=out, cross_sections=tables[0])
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_input_that_changed_after_its_retrieval_is_reported(night, tmp_path):
    retrieve(night, output=tmp_path / "out")
    os.utime(night / "004.N1", (0, 0))
    assert "004.N1: it has changed" in retrieve(night, output=tmp_path / "out").failed_inputs


def test_fault_in_one_input_does_not_end_the_run(night, monkeypatch):
    prepare = occultations.prepare
    monkeypatch.setattr(
        occultations,
        "prepare",
        lambda level1b, recipe: 1 / 0 if level1b.orbit_index == 3 else prepare(level1b, recipe),
    )
    found = retrieve(night)
    assert list(found.orbit_index) == [0, 1, 4, 5]
    assert "003.N1: unexpected ZeroDivisionError" in found.failed_inputs


def without_ledger(out):
    with netCDF4.Dataset(out / "part-000002.nc", "a") as file:
        file.gomosjax_inputs = "[[1]]"


def with_manifest(**changes):
    def change(out):
        path = out / "run.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    return change


def test_damaged_folder_is_refused_with_the_cause(night, tmp_path):
    retrieve(night, output=tmp_path / "sound")
    damages = {
        "part-000002.nc: a damaged": lambda out: os.truncate(out / "part-000002.nc", 5000),
        "part-000002.nc: its list": without_ledger,
        "the same input": lambda out: shutil.copy(out / "part-000001.nc", out / "part-9.nc"),
        "it has no run.json": lambda out: (out / "run.json").unlink(),
        "run.json is damaged": lambda out: os.truncate(out / "run.json", 50),
        "did not write it": with_manifest(inputs=[1]),
        "another run": with_manifest(inputs=[]),
        "format version 2": with_manifest(gomosjax_format_version=2),
    }
    for number, (cause, damage) in enumerate(damages.items()):
        damage(out := shutil.copytree(tmp_path / "sound", tmp_path / f"out{number}"))
        with pytest.raises(InputError, match=f"out{number}: .*{cause}"):
            read(out)
