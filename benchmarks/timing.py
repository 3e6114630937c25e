"""What the benchmarks share: timers, inputs, and the rows of the table."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

STARS = ((-1.4, 10.0), (0.0, 30.0), (1.0, 5.0), (2.0, 20.0))  # magnitude and obliquity


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool = True


def ratio_row(what, ours_s, theirs_s, least=None):
    ratio = theirs_s / ours_s
    measured = f"{ratio:.3g} times ({duration(ours_s)} against {duration(theirs_s)})"
    return Row(what, measured, f"{least:g}" if least else "", ratio >= (least or 0))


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


def race(rounds, functions, rewarm=True):
    """Median seconds of each function. They take turns, so that a busy spell slows them alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            if rewarm:
                seconds(function)  # refills the processor's caches
            times[name].append(seconds(function))
    return {name: sorted(values)[rounds // 2] for name, values in times.items()}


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


def night(scratch, count):
    """A folder of so many N1 files: links to one simulation of each of the stars."""
    import gomosjax

    originals = [scratch / f"star-{number}.N1" for number in range(len(STARS))]
    if not originals[-1].exists():
        for level1b, path in zip(simulations(), originals, strict=True):
            gomosjax.write(level1b, path, to="n1")
    folder = scratch / f"night-{count}"
    if not folder.exists():
        folder.mkdir()
        for number in range(count):
            os.link(originals[number % len(originals)], folder / f"{number:05d}.N1")
    return folder


def python(*arguments):
    """Run it to its end, and give what it printed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout
