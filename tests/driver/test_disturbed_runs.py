"""The command in real processes: workers, kills, and a disk that fills."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from runs import assert_same_results, finish, part_count, start, wait_for_parts, write_night

import gomosjax

psutil = pytest.importorskip("psutil")
COUNT = 90
pytestmark = pytest.mark.filterwarnings("ignore::gomosjax.InputWarning")


@pytest.fixture(scope="module")
def night(simulation, tmp_path_factory):
    return write_night(
        tmp_path_factory.mktemp("runs") / "night", simulation.level1b, COUNT, [5, 61]
    )


@pytest.fixture(scope="module")
def undisturbed(night):
    return gomosjax.retrieve(night)


@pytest.fixture
def chance():
    seed = random.randrange(10**6)
    print("seed", seed)
    return random.Random(seed)


def workers_of(process):
    children = psutil.Process(process.pid).children(recursive=True)
    return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out", "out.nc"])
def test_killed_run_resumes(night, undisturbed, tmp_path, chance, name):
    out, folder = tmp_path / name, tmp_path / name.replace(".nc", ".nc.parts")
    for _ in range(3):
        process = start(night, "-o", out)
        wait_for_parts(process, folder, part_count(folder) + 1)
        time.sleep(chance.uniform(0, 0.5))
        process.kill()
        finish(process, -signal.SIGKILL)
    assert "88 ok" in finish(start(night, "-o", out), status=1)
    assert_same_results(gomosjax.read(out), undisturbed)
    assert not list(tmp_path.rglob(".gomosjax-*"))


@pytest.mark.slow
def test_run_resumes_after_the_output_became_unwritable(night, undisturbed, tmp_path, chance):
    process = start(night, "-o", tmp_path / "out")
    wait_for_parts(process, tmp_path / "out", chance.randint(1, 4))
    # Unlike a permission, this stops root too, and in the middle of a file.
    psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (50_000, 50_000))
    assert "cannot write" in finish(process, status=2)
    assert 0 < gomosjax.read(tmp_path / "out").sizes["time"] < COUNT - 2
    assert_same_results(gomosjax.retrieve(night, output=tmp_path / "out"), undisturbed)


@pytest.mark.slow
def test_workers_outlive_kills_and_keep_to_a_core_each(night, undisturbed, tmp_path, chance):
    out = tmp_path / "out"
    process = start(night, "-o", out, "--workers", 2)
    wait_for_parts(process, out, 1)
    workers = workers_of(process)
    for member in (psutil.Process(process.pid), *workers):
        assert not member.net_connections()
    process.kill()
    assert not psutil.wait_procs(workers, timeout=30)[1] or all(
        worker.status() == psutil.STATUS_ZOMBIE for worker in workers if worker.is_running()
    )
    process.communicate()

    process = start(night, "-o", out, "--workers", 2)
    wait_for_parts(process, out, part_count(out) + 1)
    workers = workers_of(process)
    assert len(workers) == min(2, os.cpu_count())
    threads = [Path(f"/proc/{worker.pid}/task").glob("*/comm") for worker in workers]
    # A worker that has not begun yet has no pool.
    assert max(sum("XLAEigen" in name.read_text() for name in own) for own in threads) == 1
    time.sleep(chance.uniform(0, 0.3))
    chance.choice(workers).kill()
    assert "88 ok" in finish(process, status=1)
    assert_same_results(gomosjax.read(out), undisturbed)


@pytest.mark.slow
def test_existing_scheduler(night, undisturbed, tmp_path):
    pytest.importorskip("distributed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", str(port)], ["worker", address, "--nthreads", "2"]):
            command = [sys.executable, "-m", "dask", *role, *local]
            server = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
            stack.enter_context(server)
            stack.callback(server.terminate)
        # The worker has another working directory.
        arguments = night.name, "-o", tmp_path / "out.nc", "--scheduler", address
        finish(start(*arguments, cwd=night.parent), status=1)
    assert_same_results(gomosjax.read(tmp_path / "out.nc"), undisturbed)


DEADLY = """
import os, sys
def die(event, arguments):
    if event == "open" and str(arguments[0]).endswith("002.N1"):
        os._exit(9)
if "LokyProcess" in " ".join(sys.orig_argv):
    sys.addaudithook(die)
"""


@pytest.mark.slow
def test_input_that_kills_each_worker_is_reported_alone(night, undisturbed, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(DEADLY)
    settings = {"PYTHONPATH": str(tmp_path)}
    arguments = night / "00[0-4].N1", "-o", tmp_path / "out.nc", "--workers", 1
    messages = finish(start(*arguments, env=os.environ | settings), status=1)
    assert "002.N1: each worker that took it died" in messages
    assert list(gomosjax.read(tmp_path / "out.nc").orbit_index.values) == [0, 1, 3, 4]


def test_only_a_scheduler_needs_dask(level1b_file, profiles, tmp_path):
    hide = "import sys; sys.modules['dask'] = sys.modules['distributed'] = None"
    arguments = level1b_file, "-o", tmp_path / "out.nc"
    finish(start(*arguments, before=hide), status=0)
    finish(start(*arguments, "--workers", 2, before=hide), status=0)
    process = start(*arguments, "--scheduler", "127.0.0.1:1", before=hide)
    assert "extra [dask]" in finish(process, status=2)


def test_scheduler_that_is_not_there(level1b_file, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("gomosjax._driver.cluster._CONNECT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(gomosjax.InputError, match="no Dask scheduler answers"):
            gomosjax.retrieve(level1b_file, scheduler=address)
