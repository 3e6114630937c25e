"""What the benchmarks share: timers, inputs, and the rows of the table."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

STARS = ((-1.4, 10.0), (0.0, 30.0), (1.0, 5.0), (2.0, 20.0))  # magnitude and obliquity
REFERENCE = Path(__file__).parents[2] / "shared/data"


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool = True


def ratio_row(what, ours_s, theirs_s, least=None):
    ratio = theirs_s / ours_s
    measured = f"{ratio:.3g} times ({duration(ours_s)} against {duration(theirs_s)})"
    return Row(what, measured, f"{least:g}" if least else "", ratio >= (least or 0))


def spread_row(what, ours_s, theirs_s, least=None):
    """Of the times in several rounds: the median ratio, and the lowest and highest."""
    ratios = [theirs / ours for ours, theirs in zip(ours_s, theirs_s, strict=True)]
    measured = (
        f"{median(ratios):.3g} times, {min(ratios):.3g} to {max(ratios):.3g} "
        f"({duration(median(ours_s))} against {duration(median(theirs_s))})"
    )
    return Row(what, measured, f"{least:g}" if least else "", median(ratios) >= (least or 0))


def duration(seconds):
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if scale * seconds >= 1:
            return f"{scale * seconds:.3g} {unit}"
    return f"{1e6 * seconds:.3g} µs"


def seconds(function):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def laps(rounds, functions, rewarm=True):
    """Each function's seconds in each round. They take turns, so a busy spell slows them alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            if rewarm:
                seconds(function)  # refills the processor's caches
            times[name].append(seconds(function))
    return times


def race(rounds, functions, rewarm=True):
    return {name: median(times) for name, times in laps(rounds, functions, rewarm).items()}


def confine(cores):
    """Keep this process, and those it starts, to these cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


def simulations():
    import gomosjax

    return [
        gomosjax.simulate(star_magnitude=magnitude, obliquity_deg=obliquity, seed=seed).level1b
        for seed, (magnitude, obliquity) in enumerate(STARS)
    ]


def occultations(scratch):
    """The calm and the turbulent N1 files of the reference data; without those, our own."""
    import gomosjax

    if files := sorted(REFERENCE.glob("occultations*/*.N1")):
        return files
    files = [scratch / f"star-{number}.N1" for number in range(len(STARS))]
    if not files[-1].exists():
        for level1b, path in zip(simulations(), files, strict=True):
            gomosjax.write(level1b, path, to="n1")
    return files


def night(scratch, count):
    """A folder of so many N1 files: links to the occultations, in turn."""
    originals, folder = occultations(scratch), scratch / f"night-{count}"
    if not folder.exists():
        folder.mkdir()
        # Symbolic links to one file would count as one input.
        originals = [shutil.copyfile(path, scratch / f"{count}-{path.name}") for path in originals]
        for number in range(count):
            os.link(originals[number % len(originals)], folder / f"{number:05d}.N1")
    return folder


def python(*arguments, **options):
    """Run it to its end, and give what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout
