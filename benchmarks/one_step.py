"""The time and memory of the recipe one-step, against algom2s, from files to a dataset."""

import one_core  # isort: skip

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import gomosjax

MOST_RATIO, MOST_GB, FILES = 10, 1.0, 4
# A child inherits the peak that getrusage reports, but not this one.
PEAK_OF_COMMAND = """
import atexit, re, gomosjax.cli
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
gomosjax.cli.main()
"""


def peak_gb(folder):
    """Of the whole command; it needs Linux."""
    arguments = ["retrieve", folder / "night", "--recipe", "one-step", "-o", folder / "out.nc"]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    command = [sys.executable, "-c", PEAK_OF_COMMAND, *arguments]
    return (
        int(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)) * 1024e-9
    )


def main(folder):
    for seed in range(FILES):
        level1b = gomosjax.simulate(seed=seed, star_magnitude=seed - 1.0).level1b
        gomosjax.write(level1b, folder / f"night/{seed}.N1", to="n1")
    runs = {
        name: partial(gomosjax.retrieve, folder / "night", recipe=name)
        for name in ("algom2s", "one-step")
    }
    first = {name: one_core.seconds(run) for name, run in runs.items()}
    times = one_core.race(5, **runs)
    print(one_core.describe())
    for name, seconds in times.items():
        compile_s = first[name] - seconds
        print(f"{name}: {seconds / FILES:.2f} s each, after {compile_s:.0f} s of compilation")
    ratio = times["one-step"] / times["algom2s"]
    compiling_gb, cached_gb = peak_gb(folder), peak_gb(folder)
    print(f"ratio {ratio:.1f}; peak memory {cached_gb:.2f} GB, {compiling_gb:.2f} if it compiles")
    met = ratio <= MOST_RATIO and cached_gb < MOST_GB
    print(f"targets of {MOST_RATIO} times and {MOST_GB:g} GB:", "met" if met else "MISSED")
    return 0 if met else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
