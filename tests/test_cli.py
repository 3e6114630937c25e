import inspect
import os
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
import xarray as xr
from typer.testing import CliRunner

import gomosjax
from gomosjax._cli import app, simulating


@pytest.fixture
def run(tmp_path, monkeypatch, level1b_file):
    monkeypatch.chdir(tmp_path)
    shutil.copy(level1b_file, "good.N1")

    def invoke(line, status=0):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


def test_demo_needs_no_network(run, monkeypatch, tmp_path):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it used the network"))
    assert "profiles.png" in run("demo -o shown")
    assert len(list((tmp_path / "shown").glob("*.png"))) == 3
    assert gomosjax.read("shown/profiles.nc").status == 0


def test_whole_path_of_a_user(run, tmp_path):
    run("simulate -o in/a.N1 --truth truth.nc --star-id 178 --seed 3")
    run("simulate -o in/b.nc --star-id 2")
    assert "not retrieval grade" in run("retrieve in -o in/out.nc")
    assert "2 ok" in run("retrieve in -o in/out.nc --fits")
    table = run("screen in/out.nc -o screened.nc").splitlines()
    assert next(line for line in table if line.startswith("dim_cool_star")).split()[2] == "(1)"
    run("convert screened.nc -o harp.nc --to harp")
    run("plot harp.nc --row 1 --truth truth.nc -o a.png")
    run("plot in/out.nc --kind spectra --altitude 30 -o a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert xr.load_dataset("screened.nc").recipe == "algom2s"


def test_bad_file_among_good_ones_gives_status_1(run, tmp_path, profiles):
    (tmp_path / "[red]bad.N1").touch()
    assert "[red]bad.N1: the file is empty" in run("retrieve '*.N1' -o out.nc", status=1)
    xr.testing.assert_equal(gomosjax.read("out.nc").O3_number_density, profiles.O3_number_density)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("retrieve nothing.N1 -o out.nc", "nothing.N1: No such file"),
        ("retrieve good.N1 -o good.N1", "one of the inputs"),
        ("convert . -o good.N1", "one of the inputs"),
        ("retrieve good.N1 -o good.N1/out.nc", "cannot write"),
        ("retrieve good.N1 -o .", "it holds other files"),
        ("convert good.N1 -o .", "it is a folder"),
        ("retrieve good.N1 -o out.nc --workers -1", "cannot be -1"),
        ("retrieve good.N1 -o out.nc --workers 1 --scheduler x", "not both"),
        ("retrieve good.N1 -o out.nc --recipe ipf7", "one of algom2s, "),
        ("retrieve good.N1 -o out.nc --cross-section NO2", "GAS=FILE"),
        ("retrieve good.N1 -o out.nc --cross-section NO2=good.N1", "not a text file"),
        ("screen good.N1", "not occultation profiles"),
        ("plot good.N1 -o out.nc", ".png"),
        ("simulate -o out.txt", ".N1 or .nc"),
        ("simulate -o out.nc --latitude 91", "latitude"),
    ],
)
def test_mistake_gives_one_line_and_status_2(run, tmp_path, line, cause):
    (message,) = run(line, status=2).splitlines()
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["good.N1"]


def test_recipes(run):
    names = [line.split()[0] for line in run("recipes").splitlines()]
    assert names == sorted(names) and {"algom2s", "graz", "ipf6", "one-step"} <= set(names)
    assert "[scintillation]" in run("recipes IPF6")


def test_simulate_has_the_defaults_of_its_function():
    options = inspect.signature(simulating.simulate).parameters
    for name, parameter in inspect.signature(gomosjax.simulate).parameters.items():
        if name not in ("atmosphere", "optics", "wavelength_shift_nm"):
            option = name.removesuffix("_deg").removesuffix("_km").removesuffix("_k")
            assert options[option].default == parameter.default


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "gomosjax", "retrieve", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--cross-section" in result.stdout and " jax\n" not in result.stderr


def test_terminal_gets_a_progress_bar(level1b_file, tmp_path):
    command = [sys.executable, "-m", "gomosjax", "convert", level1b_file, "-o", tmp_path / "out.nc"]
    terminal = {**os.environ, "FORCE_COLOR": "1", "TERM": "xterm"}
    assert (
        "1/1"
        in subprocess.run(command, capture_output=True, text=True, check=True, env=terminal).stderr
    )


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(gomosjax, name).__doc__ for name in gomosjax.__all__)
