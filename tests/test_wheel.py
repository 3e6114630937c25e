"""The package as pip installs it."""

import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
OFFLINE_DEMO = """
import socket, sys
import gomosjax, gomosjax._cli

def refuse(*arguments, **keywords):
    raise OSError("the demo must not use the network")

socket.socket.connect = socket.getaddrinfo = refuse
assert gomosjax.__file__.startswith(sys.argv.pop())
gomosjax._cli.main()
"""


def test_demo_runs_from_the_wheel_offline_with_an_empty_cache(tmp_path, measured):
    pytest.importorskip("hatchling", reason="needs the dev extra to build the wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["gomosjax"]
    assert sum(path.stat().st_size for path in (site / "gomosjax/_data").rglob("*")) < 8e6

    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    start = time.perf_counter()
    command = [sys.executable, "-c", OFFLINE_DEMO, "demo", site]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    measured(f"{time.perf_counter() - start:.0f} s")
    assert (tmp_path / "gomosjax-demo/profiles.png").stat().st_size > 10_000
