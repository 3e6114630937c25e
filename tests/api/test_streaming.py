"""`screen` and `convert` to a file hold only a few rows at a time."""

import subprocess
import sys

import numpy as np
import ozone_support as known
import pytest
import xarray as xr

import gomosjax
from gomosjax._files import lazy, netcdf, spool
from gomosjax.validation import rows as reading

_PEAK_MEMORY = """
from gomosjax._cli import main
try:
    main()
except SystemExit as ending:
    assert not ending.code
# Unlike ru_maxrss, this is not inherited from the test's own process.
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def occultations(count, levels=60, seed=0):
    random, km = np.random.default_rng(seed), np.linspace(10, 70, levels)[None]
    profiles = known.rows(
        latitude=random.uniform(-50, 50, count),
        time=known.START + random.permutation(count).astype("timedelta64[s]"),
        altitude=(km, "km"),
        pressure=(1000 * np.exp(-km / 7), "hPa"),
        temperature=(240 + 0 * km, "K"),
        number_density=(3e19 * np.exp(-km / 7), "molec/cm3"),
        O3_number_density=(1e14 * np.exp(-km / 7) * random.uniform(1, 2, (count, 1)), "molec/cm3"),
        O3_number_density_avk=(np.eye(levels)[None], "1"),
    )
    flags = (random.random((count, levels)) < 0.1).astype(np.int16)
    return profiles.assign(
        O3_number_density_validity=(("time", "vertical"), flags),
        star_id=("time", random.integers(1, 30, count, np.int32)),
    )


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(reading, "_PIECE_BYTES", 20_000)
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 60_000)
    monkeypatch.setattr(netcdf, "_BLOCK_VALUES", 500)
    monkeypatch.setattr(lazy, "LARGE_BYTES", 0)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("to", ["screen", "netcdf", "harp", "harmoz-alt", "harmoz-prs"])
def test_streamed_file_is_the_one_made_in_memory(tmp_path, to):
    constant = {"sensor_altitude": ((), 800.0, {"units": "km"})}
    inputs = [
        occultations(9, 20).assign(constant),
        occultations(14, 31, seed=1)
        .assign(
            constant,
        )
        .assign(obliquity=("time", np.ones(14), {"units": "degree"})),
        occultations(3, 12, seed=2).assign(sensor_altitude=((), 700.0, {"units": "km"})),
    ]
    paths = [tmp_path / f"{'x' * number}.nc" for number in (1, 2, 3)]
    for dataset, path, form in zip(inputs, paths, ["netcdf", "harp", "netcdf"], strict=True):
        gomosjax.write(dataset, path, to=form)
    call = gomosjax.screen if to == "screen" else lambda *a, **k: gomosjax.convert(*a, to=to, **k)
    whole, streamed = call(paths), call(paths, output=tmp_path / "streamed.nc")
    gomosjax.write(whole, tmp_path / "whole.nc", to="harp" if to == "harp" else "netcdf")
    xr.testing.assert_equal(*(gomosjax.read(tmp_path / n) for n in ("streamed.nc", "whole.nc")))
    xr.testing.assert_equal(streamed, whole)
    if to == "screen":
        xr.testing.assert_equal(*map(gomosjax.screening_report, (streamed, whole)))


@pytest.mark.usefixtures("small_pieces")
def test_input_that_fails_midway_leaves_no_rows(tmp_path):
    late = occultations(30).drop_vars("star_id")
    late.O3_number_density_validity.attrs["usable_values"] = "unknown"
    late.O3_number_density_validity[:-1] = 0
    first = late.isel(time=[0, 1])
    with pytest.warns(gomosjax.InputWarning, match="not known"):
        gomosjax.screen([first, late, first], output=tmp_path / "out.nc")
    assert gomosjax.read(tmp_path / "out.nc").sizes["time"] == 4
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("command", ["screen", "convert", "convert --to harmoz-alt"])
@pytest.mark.parametrize("each_file", [10_000, 100])
def test_memory_does_not_grow_with_the_profiles(tmp_path, measured, command, each_file):
    peaks = []
    for count in (1000, 10_000):
        for number in range(max(count // each_file, 1)):
            part = occultations(min(count, each_file), seed=number)
            gomosjax.write(part, tmp_path / f"{count}/{number}.nc")
        words = [*command.split(), tmp_path / str(count), "-o", tmp_path / "out.nc"]
        run = subprocess.run([sys.executable, "-c", _PEAK_MEMORY, *words], capture_output=True)
        assert not run.returncode, run.stderr
        peaks.append(int(run.stdout.split()[-1]))
    measured(f"{100 * (peaks[1] / peaks[0] - 1):+.1f} % from {peaks[0] / 1e3:.0f} MB")
    assert peaks[1] < 1.2 * peaks[0]
