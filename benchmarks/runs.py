"""The command `gomosjax retrieve`, each time in a new process."""

import os
import shutil
import time
from functools import partial

from timing import Row, confine, duration, night, python, race, ratio_row

# A child inherits the peak that getrusage reports, but not this one.
WITH_PEAK = """
import atexit, re, gomosjax.cli
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
gomosjax.cli.main()
"""


def retrieve(scratch, count, *options, start=("-m", "gomosjax")):
    shutil.rmtree(scratch / "parts", ignore_errors=True)
    output = scratch / ("parts" if count > 1 else "one.nc")
    return python(*start, "retrieve", night(scratch, count), "-o", output, *options)


def start(scratch):
    runs = {
        "ours": partial(retrieve, scratch, 1),
        "import": partial(python, "-c", "import jax, xarray"),
    }
    runs["ours"]()
    times = race(7, runs, rewarm=False)
    ratio = times["ours"] / times["import"]
    measured = f"{ratio:.2f} times ({duration(times['ours'])} against {duration(times['import'])})"
    yield Row("one file, over `import jax, xarray`", measured, "at most 3", ratio <= 3)


def workers(scratch, count=1600):
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0, 1]

    def run(number, files=count):
        confine(cores[:number])  # the client and the scheduler share the workers' cores
        retrieve(scratch, files, "--workers", number)

    run(1, files=8)
    night(scratch, count)
    times = race(3, {number: partial(run, number) for number in (1, 2)}, rewarm=False)
    what = f"two workers on two cores against one on one, {count} files, start-up included"
    yield ratio_row(what, times[2], times[1], 1.7)


def measure(scratch, count, *options):
    """Seconds and peak GB of a whole command; it needs Linux."""
    night(scratch, count)
    began = time.perf_counter()
    peak_kb = int(retrieve(scratch, count, *options, start=("-c", WITH_PEAK)))
    return time.perf_counter() - began, peak_kb * 1024e-9


def scale(scratch):
    measure(scratch, 8)
    # The short run comes before and after the long one, for the machine's speed drifts.
    (before_s, small_gb), (large_s, large_gb) = measure(scratch, 1000), measure(scratch, 10_000)
    small_s = (before_s + measure(scratch, 1000)[0]) / 2
    growth = large_s / small_s
    measured = f"{growth:.1f} times ({small_s:.0f} s to {large_s:.0f} s)"
    yield Row("time, from 1,000 to 10,000 files", measured, "at most 11", growth <= 11)
    measured = f"{100 * (large_gb / small_gb - 1):+.0f} % ({small_gb:.2f} to {large_gb:.2f} GB)"
    met = large_gb < min(1.2 * small_gb, 2)
    yield Row("peak memory, likewise", measured, "under 20 % and 2 GB", met)
    first_gb, later_gb = (measure(scratch, 8, "--recipe", "one-step")[1] for _ in range(2))
    measured = f"{later_gb:.2f} GB; {first_gb:.2f} in the first run"
    yield Row("peak memory of `one-step`", measured, "under 1 GB", later_gb < 1)
