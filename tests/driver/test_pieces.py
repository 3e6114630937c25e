"""An orbit in pieces: the same rows as whole, resumed, shared among workers, in little memory."""

import json
import os
import subprocess
import sys

import jax
import netCDF4
import numpy as np
import pytest
import xarray as xr
from nadir_support import GEODATA, PHOTONS_PER_MOL, changed, degrees
from runs import assert_same_results, finish, part_count, start

import gomosjax
from gomosjax import InputWarning
from gomosjax._api.algorithms import Options, algorithm_for
from gomosjax._driver.pieces import Loader, even_pieces, split
from gomosjax._driver.sources import Sources
from gomosjax._driver.stream import jobs_of
from gomosjax._driver.workers import chosen_workers
from gomosjax._files.conventions import THERMAL_RADIANCE, THERMAL_UNITS, Status, quantity
from gomosjax.nadir.algorithm import NadirAlgorithm

COUNT, STARTS = 470, [0, 128, 256, 384]
DAYLIT = [0, 60, 127, 128, 255, 256, 383, 384, 469]  # the night costs no retrieval


def written(dataset, path):
    gomosjax.write(dataset, path)
    return path


def source_of(item):
    return Sources(item).listed[0]


def in_pieces(algorithm, item):
    """The jobs of each piece."""
    load = Loader(algorithm)
    return [list(jobs_of(algorithm, *load(one))) for one in split(algorithm, source_of(item))]


def assert_same_jobs(pieces, algorithm, item):
    """As those of the input taken whole. A job's `rows` holds all that was prepared."""
    found = [job for piece in pieces for job in piece]
    wanted = list(algorithm.prepare(*algorithm.load(source_of(item))))
    assert len(found) == len(wanted) and any(job.work for job in wanted)
    for ours, theirs in zip(found, wanted, strict=True):
        arrays = [jax.tree.leaves(job.work and job.work.arrays) for job in (ours, theirs)]
        np.testing.assert_equal(*([np.asarray(leaf) for leaf in each] for each in arrays))
        assert ours.rows.args[0].number == theirs.rows.args[0].number


@pytest.fixture(scope="module")
def spectra():
    """Each pixel has noise, a time and a place of its own."""
    made = gomosjax.nadir.simulate(instrument="gome2", range_nm=(322, 338), count=COUNT).spectra
    return changed(
        made,
        datetime=made.datetime.values + np.arange(COUNT) * np.timedelta64(750, "ms"),
        latitude=np.linspace(30, 60, COUNT),
        solar_zenith_angle=np.where(np.isin(range(COUNT), DAYLIT), 45.0, 100.0),
    )


@pytest.fixture(scope="module")
def orbit(spectra, tmp_path_factory):
    return written(spectra, tmp_path_factory.mktemp("pieces") / "orbit.nc")


@pytest.fixture(scope="module")
def whole(orbit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NadirAlgorithm, "pieces", lambda self, dataset: [])
        return gomosjax.retrieve(orbit, recipe="godfit", workers=0)


@pytest.fixture
def begun(monkeypatch):
    """The first row of each piece that this process retrieves."""
    rows, prepare = [], NadirAlgorithm.prepare

    def noting(self, name, dataset):
        rows.append(dataset.encoding["gomosjax_rows"].start)
        return prepare(self, name, dataset)

    monkeypatch.setattr(NadirAlgorithm, "prepare", noting)
    return rows


@pytest.mark.parametrize("share", [1.0, 0.5, 0.02, 0.0005, 0.0])
def test_each_wanted_row_is_in_one_piece_of_bounded_size(share):
    wanted = np.flatnonzero(np.random.default_rng(0).random(20_001) < share)
    pieces = even_pieces(wanted, 100)
    rows = np.array([row for piece in pieces for row in piece], int)
    assert (np.diff(rows) > 0).all() and np.isin(wanted, rows).all()
    assert all(50 <= len(piece) <= 1000 for piece in pieces)
    assert all(0 < np.isin(piece, wanted).sum() < 150 for piece in pieces)


@pytest.mark.slow
def test_pieces_give_the_rows_of_the_whole_file(orbit, whole, begun):
    steps = []
    found = gomosjax.retrieve(
        orbit, recipe="godfit", workers=0, progress=lambda *step: steps.append(step)
    )
    assert begun == STARTS and steps[-1] == (4, 4)
    assert found["index"].values.tolist() == list(range(COUNT))
    assert np.flatnonzero(found.status <= Status.FLAGGED).tolist() == DAYLIT
    assert_same_results(found, whole)


@pytest.mark.slow
def test_region_of_a_dataset_in_pieces(orbit, whole, begun):
    found = gomosjax.retrieve(gomosjax.read(orbit), recipe="godfit", region=(36, 55, 0, 10))
    inside = np.flatnonzero((whole.latitude >= 36) & (whole.latitude <= 55))
    assert len(begun) > 1
    assert_same_results(found, whole.isel(time=inside))


@pytest.mark.slow
def test_orbit_of_night_is_reported_once(spectra, tmp_path):
    night = written(changed(spectra, solar_zenith_angle=100.0), tmp_path / "night.nc")
    with pytest.warns(InputWarning) as caught, pytest.raises(gomosjax.InputError):
        gomosjax.retrieve(night, recipe="godfit", workers=0)
    assert [str(each.message) for each in caught] == [
        f"{night}: no ground pixel was retrieved ({COUNT} night)"
    ]


def scans(spectra, count):
    """Of eight pixels each. The azimuth points away from the sensor, which only a scan shows."""
    place = np.arange(count) % 8
    made = spectra.isel(time=slice(count)).drop_vars("relative_azimuth_angle")
    made = changed(
        made, solar_zenith_angle=45.0, longitude=1.0 * place, viewing_zenith_angle=10.0 + 4 * place
    )
    return made.assign(
        solar_azimuth_angle=degrees(np.full(count, 130.0)),
        viewing_azimuth_angle=degrees(np.full(count, 90.0)),
        scan_subindex=("time", 2 * place.astype(np.int32)),
    )


def nadir_algorithm(coadd, region=None):
    recipe = {"extends": "godfit", "instrument": "gome2", "selection": {"coadd": coadd}}
    return algorithm_for(recipe, Options(region=region))


@pytest.mark.slow
def test_coadded_pixels_stay_together(spectra, tmp_path):
    # A start within a scan, and a gap, move the blocks off the multiples of 128.
    gapped = scans(spectra, 400).isel(time=np.r_[3:72, 96:400])
    path, algorithm = written(gapped, tmp_path / "scans.nc"), nadir_algorithm(coadd=True)
    pieces = in_pieces(algorithm, path)
    assert len(pieces) == 3
    assert all(any(job.rows.args[0].members == 8 for job in piece) for piece in pieces)
    assert_same_jobs(pieces, algorithm, path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coadd", "count", "region"),
    [(False, 258, None), (True, 258, None), (False, 300, (30, 46.5, -5, 10))],
)
def test_last_few_pixels_know_which_way_the_azimuth_points(spectra, coadd, count, region):
    dataset, algorithm = scans(spectra, count), nadir_algorithm(coadd, region)
    pieces = in_pieces(algorithm, dataset)
    last = pieces[-1][-1].rows.args[0]
    assert len(pieces) > 1 and last.number + last.members == 258
    assert last.angles_deg[2] == pytest.approx(140) and not last.azimuth_assumed
    assert_same_jobs(pieces, algorithm, dataset)


@pytest.mark.slow
def test_limb_images_in_pieces(tmp_path):
    images = gomosjax.limb.simulate(count=30, step_deg=1.1)[0]
    # The second piece alone would choose another channel.
    images.sun_normalised_radiance[16:, :, abs(images.wavelength.values - 600).argmin()] = np.nan
    path, algorithm = written(images, tmp_path / "limb.nc"), algorithm_for("omps-nasa", Options())
    pieces = in_pieces(algorithm, path)
    assert list(map(len, pieces)) == [16, 14]
    assert_same_jobs(pieces, algorithm, path)


def thermal_algorithm(band):
    algorithm = algorithm_for("forli", Options(lines=band))
    algorithm.optics = None  # the tables take long, and no job differs in them
    return algorithm


@pytest.mark.slow
def test_iasi_spectra_in_pieces(band, tmp_path):
    count, per_cm = 320, 645 + 0.25 * np.arange(2000)
    radiance = gomosjax.thermal.planck(per_cm, np.linspace(250, 290, count)[:, None])
    dataset = xr.Dataset({
        "datetime": ("time", np.datetime64("2012-11-02", "ns") + np.arange(count).astype("m8[s]")),
        "latitude": degrees(np.linspace(-60, 60, count)),
        "longitude": degrees(np.zeros(count)),
        "sensor_zenith_angle": degrees(np.where(np.arange(count) % 17, 80.0, 20.0)),
        "wavenumber": quantity(["spectral"], per_cm, "1/cm", ""),
        THERMAL_RADIANCE: quantity(["time", "spectral"], radiance, THERMAL_UNITS, ""),
    })  # fmt: skip
    path, algorithm = written(dataset, tmp_path / "iasi.nc"), thermal_algorithm(band)
    assert not algorithm.load(source_of(path))[1][THERMAL_RADIANCE].variable._in_memory
    pieces = in_pieces(algorithm, path)
    assert list(map(len, pieces)) == [120, 120, 80]
    assert_same_jobs(pieces, algorithm, path)


@pytest.mark.slow
def test_pieces_of_bufr_equal_the_file_read_whole(shared, band, tmp_path, monkeypatch):
    pytest.importorskip("eccodes", reason="needs the bufr extra")
    from loky.backend.reduction import dumps, loads

    path, algorithm = shared / "data/measured/iasi/ias1_240.bufr", thermal_algorithm(band)
    wanted = gomosjax.read(path)
    monkeypatch.setattr("gomosjax.thermal.iasi._MOST_BYTES_AT_ONCE", 0)
    algorithm.rows_per_piece = 43  # so that pieces end within messages
    load = Loader(algorithm)
    pieces = [load(one)[1] for one in split(algorithm, source_of(path))]
    assert len(pieces) == 3 and not pieces[1][THERMAL_RADIANCE].variable._in_memory
    xr.testing.assert_identical(xr.concat(pieces, "time", data_vars="minimal"), wanted)
    # The pieces of a dataset that the user has opened travel to the workers.
    sent = loads(dumps(split(algorithm, source_of(gomosjax.read(path)))[1]))
    xr.testing.assert_equal(sent.item, wanted.isel(time=slice(43, 86)))


def stop_after(pieces):
    def progress(done, total):
        if done == pieces:
            raise KeyboardInterrupt

    return progress


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out", "out.nc"])
def test_run_resumes_within_a_file(orbit, whole, begun, tmp_path, name):
    options = {"recipe": "godfit", "workers": 0, "output": tmp_path / name}
    with pytest.raises(KeyboardInterrupt):
        gomosjax.retrieve(orbit, progress=stop_after(2), **options)
    with pytest.warns(InputWarning, match="perhaps not for all their rows"):
        assert gomosjax.read(tmp_path / name.replace(".nc", ".nc.parts")).sizes["time"] == 256
    begun.clear()
    gomosjax.retrieve(orbit, **options)
    assert begun == STARTS[2:]
    assert_same_results(gomosjax.read(tmp_path / name), whole)


@pytest.mark.slow
def test_lost_piece_returns_to_its_place(orbit, whole, begun, tmp_path, monkeypatch):
    monkeypatch.setattr("gomosjax._driver.resuming._PART_BYTES", 0)
    options = {"recipe": "godfit", "workers": 0, "output": tmp_path / "out"}
    gomosjax.retrieve(orbit, **options)
    assert part_count(tmp_path / "out") == 4
    (tmp_path / "out/part-000002.nc").unlink()
    assert_same_results(gomosjax.retrieve(orbit, **options), whole)
    assert begun == [*STARTS, 128]


@pytest.mark.slow
def test_file_that_changed_is_not_resumed(spectra, begun, tmp_path):
    path = written(spectra, tmp_path / "orbit.nc")
    options = {"recipe": "godfit", "workers": 0, "output": tmp_path / "out"}
    with pytest.raises(KeyboardInterrupt):
        gomosjax.retrieve(path, progress=stop_after(1), **options)
    written(spectra.isel(time=slice(10, None)), path)
    begun.clear()
    with pytest.warns(InputWarning, match="it has changed"):
        assert gomosjax.retrieve(path, **options).sizes["time"] == 128
    assert not begun


# No process can import Dask. A worker that opens the orbit waits until another one has too.
MEETING = """
import os, pathlib, sys, time
sys.modules["dask"] = sys.modules["distributed"] = None
def meet(event, arguments):
    if event == "open" and str(arguments[0]).endswith("orbit.nc"):
        folder, end = pathlib.Path(__file__).parent, time.monotonic() + 60
        (folder / f"{os.getpid()}.worker").touch()
        while len(list(folder.glob("*.worker"))) < 2 and time.monotonic() < end:
            time.sleep(0.05)
if "LokyProcess" in " ".join(sys.orig_argv):
    sys.addaudithook(meet)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_workers_share_a_long_file_with_no_flag_and_no_dask(orbit, whole, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(MEETING)
    arguments = orbit, "--recipe", "godfit", "-o", tmp_path / "out.nc"
    finish(start(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}), status=0)
    assert len(list(tmp_path.glob("*.worker"))) == 2
    assert_same_results(gomosjax.read(tmp_path / "out.nc"), whole)


@pytest.mark.slow
def test_short_run_stays_in_this_process(spectra, orbit, begun, tmp_path, monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    short = written(spectra.isel(time=slice(256)), tmp_path / "short.nc")
    gomosjax.retrieve(short, recipe="godfit")
    assert begun == STARTS[:2]
    assert chosen_workers(algorithm_for("godfit", Options()), [source_of(orbit)]) == 2


LINES, PIXELS, CHANNELS = 4000, 450, 497


def write_tropomi_orbit(path, lines):
    """Of real size. Only these scan lines are stored, with each pixel's index as its radiance."""
    sizes = {"time": 1, "scanline": LINES, "ground_pixel": PIXELS, "spectral_channel": CHANNELS}
    cube = tuple(sizes)
    with netCDF4.Dataset(path, "w") as file:
        mode = file.createGroup("BAND3_RADIANCE/STANDARD_MODE")
        for dimension in (sizes | {"corner": 4}).items():
            mode.createDimension(*dimension)

        def add(name, kind, dims, values=None, **attrs):
            chunks = (1, 1, PIXELS, CHANNELS) if dims == cube else None
            variable = mode.createVariable(name, kind, dims, "zlib", complevel=1, chunksizes=chunks)
            variable.setncatts(attrs)
            if values is not None:
                variable[...] = np.broadcast_to(values, variable.shape)
            return variable

        radiance = add("OBSERVATIONS/radiance", "f4", cube, units="mol.m-2.nm-1.sr-1.s-1")
        noise = add("OBSERVATIONS/radiance_noise", "i1", cube)
        quality = add("OBSERVATIONS/spectral_channel_quality", "u1", cube)
        for line in lines:
            index = line * PIXELS + np.arange(PIXELS)
            radiance[0, line] = 1e-12 * np.tile(index[:, None], CHANNELS)
            noise[0, line], quality[0, line] = 30, 0
        add("OBSERVATIONS/ground_pixel_quality", "u1", cube[:3], 0)
        add("OBSERVATIONS/measurement_quality", "u2", cube[:2], 0)
        add("OBSERVATIONS/time", "i4", cube[:1], 3016 * 86400)
        add("OBSERVATIONS/delta_time", "i4", cube[:2], 840 * np.arange(LINES))
        nm = np.linspace(305, 400, CHANNELS)
        add("INSTRUMENT/nominal_wavelength", "f4", (cube[0], *cube[2:]), nm, units="1e-09 m")
        place = {
            "latitude": np.linspace(-85, 85, LINES)[:, None],
            "longitude": np.linspace(-12, 12, PIXELS),
        }
        for name, values in (GEODATA | place).items():
            add(f"GEODATA/{name}", "f4", cube[:3], values)
        for name, values in place.items():
            add(f"GEODATA/{name}_bounds", "f4", (*cube[:3], "corner"), values[..., None])
    return path


# The peak is VmHWM, because ru_maxrss starts from that of the parent process.
READING = """
import json, pathlib, re, sys
import gomosjax
from gomosjax._api.algorithms import Options, algorithm_for
from gomosjax._driver.pieces import Loader, loaded_pieces, split
from gomosjax._driver.sources import Sources
from gomosjax._files.conventions import RADIANCE

algorithm = algorithm_for("godfit", Options(solar="reference"))
pieces, load = split(algorithm, Sources(sys.argv[1]).listed[0]), Loader(algorithm)
found = {"ranges": [one.piece[:2] for one in pieces], "index": [], "radiance": []}
for one in (pieces[3], pieces[len(pieces) // 2], pieces[-1]):
    (piece,) = loaded_pieces(algorithm, load(one)[1])
    found["index"] += piece["index"].values.tolist()
    found["radiance"] += piece[RADIANCE].values[:, -1].tolist()
found["sizes"] = dict(gomosjax.read(sys.argv[1]).sizes)
status = pathlib.Path("/proc/self/status").read_text()
print(json.dumps(found | {"peak_kb": int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])}))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_whole_tropomi_orbit_is_read_in_under_2_gb(tmp_path, measured):
    path = write_tropomi_orbit(tmp_path / "S5P_RA_BD3.nc", [0, 1, 1999, 2000, LINES - 1])
    found = json.loads(subprocess.check_output([sys.executable, "-c", READING, path]))
    starts, stops = np.transpose(found["ranges"])
    assert starts[0] == 0 and (starts[1:] == stops[:-1]).all() and stops[-1] == LINES * PIXELS
    assert (found["sizes"]["time"], found["sizes"]["spectral"]) == (LINES * PIXELS, CHANNELS)
    assert found["index"][:128] == list(range(384, 512))  # from two scan lines
    assert found["index"][-1] == LINES * PIXELS - 1
    # In float32, and fine enough to tell the last pixel from its neighbour.
    wanted = 1e-12 * PHOTONS_PER_MOL * np.array(found["index"])
    np.testing.assert_allclose(found["radiance"], wanted, rtol=3e-7)
    measured(f"{len(starts)} pieces, at most {found['peak_kb'] * 1024 / 1e9:.2f} GB")
    assert found["peak_kb"] * 1024 < 2e9
