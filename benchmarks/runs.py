"""The command `gomosjax retrieve`, each time in a new process."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
from timing import Row, confine, duration, night, python, race, seconds, spread_row

FEW = 8  # files, in a run that is nearly all start-up
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0, 1]


def arguments(scratch, count, *options):
    shutil.rmtree(scratch / "parts", ignore_errors=True)
    output = scratch / ("parts" if count > 1 else "one.nc")
    return "-m", "gomosjax", "retrieve", night(scratch, count), "-o", output, *options


def start(scratch):
    runs = {
        "ours": lambda: python(*arguments(scratch, 1)),
        "import": partial(python, "-c", "import jax, xarray"),
    }
    runs["ours"]()
    times = race(7, runs, rewarm=False)
    ratio = times["ours"] / times["import"]
    measured = f"{ratio:.2f} times ({duration(times['ours'])} against {duration(times['import'])})"
    yield Row("one file, over `import jax, xarray`", measured, "at most 3", ratio <= 3)


def workers(scratch, count=2000):
    def run(cores, files):
        confine(CORES[:cores])
        python(*arguments(scratch, files))

    run(1, FEW)
    night(scratch, count)
    # Two cores run before and after one, for the machine's speed drifts.
    before_s, one_s, after_s = (seconds(partial(run, cores, count)) for cores in (2, 1, 2))
    what = f"two cores with no flag against one, {count} files with the start-up"
    yield spread_row(what, [before_s, after_s], [one_s, one_s], 1.7)


def measure(scratch, count, *options):
    """Seconds of a whole command, and the peak GB of its largest process; it needs Linux."""
    command = [sys.executable, *map(str, arguments(scratch, count, *options))]
    began, peak_kb = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(OSError, psutil.Error):  # a process may end at any time
                for process in (run, *run.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak_kb = max([peak_kb, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
            time.sleep(0.2)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, command)
    return time.perf_counter() - began, peak_kb * 1024e-9


def growth(scratch, name):
    measure(scratch, FEW)
    # The short run comes before and after the long one, for the machine's speed drifts.
    (before_s, small_gb), (large_s, large_gb), (after_s, _) = (
        measure(scratch, count) for count in (1000, 10_000, 1000)
    )
    small_s = (before_s + after_s) / 2
    measured = f"{large_s / small_s:.1f} times ({small_s:.0f} s to {large_s:.0f} s)"
    what = f"time from 1,000 to 10,000 files, {name}"
    yield Row(what, measured, "at most 11", large_s <= 11 * small_s)
    measured = f"{100 * (large_gb / small_gb - 1):+.0f} % ({small_gb:.2f} to {large_gb:.2f} GB)"
    met = large_gb < min(1.2 * small_gb, 2)
    yield Row("peak memory of its largest process", measured, "under 20 % and 2 GB", met)


def scale(scratch):
    confine(CORES[:2])
    yield from growth(scratch, "two cores")
    confine(CORES[:1])
    yield from growth(scratch, "one core")
    first_gb, later_gb = (measure(scratch, FEW, "--recipe", "one-step")[1] for _ in range(2))
    measured = f"{later_gb:.2f} GB; {first_gb:.2f} in the first run"
    yield Row("peak memory of `one-step`", measured, "under 1 GB", later_gb < 1)
