"""This code against the first release, which is taken from the git history.

Each runs in a process of its own, with its own compilation cache.
"""

import io
import os
import shutil
import subprocess
import tarfile
from functools import partial
from pathlib import Path

from timing import REFERENCE, Row, occultations, python, ratio_row, seconds, spread_row

RELEASE, CHECKOUT = "a5197fc", Path(__file__).parents[1]
GRADIENT = """
import resource, sys, time, jax, gomosjax
function, inputs = gomosjax.occultation.differentiable(sys.argv[1])
ozone = lambda inputs: function(inputs).value["O3"][12]
start = time.perf_counter()
jax.block_until_ready(jax.jit(jax.grad(ozone))(inputs))
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9)
"""
EACH_RETRIEVAL = """
import sys, time, gomosjax
spectra = gomosjax.read(sys.argv[1])
for _ in range(2):  # the first compiles
    start = time.perf_counter()
    gomosjax.retrieve(spectra, recipe=sys.argv[2], **({"workers": 0} if sys.argv[3:] else {}))
print((time.perf_counter() - start) / spectra.sizes["time"])
"""


def run(scratch, ours, *arguments, cold=False):
    folder, cache = (CHECKOUT if ours else scratch / RELEASE), scratch / f"cache-{ours}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    if cold:
        shutil.rmtree(cache, ignore_errors=True)
    settings = {"PYTHONPATH": str(folder), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    return python(*arguments, env=os.environ | settings, cwd=scratch)


def cold(scratch):
    def retrieve(ours):
        command = "-m", "gomosjax", "retrieve", *occultations(scratch), "-o", f"cold-{ours}.nc"
        run(scratch, ours, *command, cold=True)

    ours_s, theirs_s = (seconds(partial(retrieve, ours)) for ours in (True, False))
    yield ratio_row("occultations of all lengths with an empty cache", ours_s, theirs_s, 3)


def gradient(scratch):
    (ours_s, ours_gb), (theirs_s, theirs_gb) = (
        map(float, run(scratch, ours, "-c", GRADIENT, occultations(scratch)[0], cold=True).split())
        for ours in (True, False)
    )
    yield ratio_row("a first gradient", ours_s, theirs_s, 3)
    measured = f"{ours_gb:.1f} GB, against {theirs_gb:.1f}"
    yield Row("its peak memory", measured, "under 2 GB", ours_gb < 2)


def others(scratch):
    import gomosjax

    nadir, limb = REFERENCE / "nadir/spectra.nc", scratch / "limb.nc"
    if not nadir.exists():
        gomosjax.write(gomosjax.nadir.simulate(count=16).spectra, nadir := scratch / "nadir.nc")
    gomosjax.write(gomosjax.limb.simulate(count=6).spectra, limb)
    for recipe, path in (("opera", nadir), ("godfit", nadir), ("omps-nasa", limb)):
        script, times = ("-c", EACH_RETRIEVAL, path, recipe), {True: [], False: []}
        for ours in (True, False) * 3:
            times[ours].append(float(run(scratch, ours, *script, *["in one process"] * ours)))
        yield spread_row(f"`{recipe}`, for each retrieval", times[True], times[False], 2)
