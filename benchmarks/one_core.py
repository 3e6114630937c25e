"""Import this first: it confines the process to one core. It also holds the shared timers."""

import os
import platform
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
else:
    print("This system cannot pin a process to a core; only the thread counts are limited.")
os.environ.update(
    OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1"
)
# Compilation is to be measured, and the peers get the BLAS kernels that suit the processor.
for name in ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)


def seconds(function):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(rounds, **functions):
    """Median seconds of each function. They take turns, so that a busy spell slows them alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            seconds(function)  # refills the processor's caches
            times[name].append(seconds(function))
    return {name: sorted(values)[rounds // 2] for name, values in times.items()}


def describe():
    import jax
    import scipy

    return (
        f"one {platform.machine()} core, Python {platform.python_version()}, "
        f"JAX {jax.__version__}, SciPy {scipy.__version__}"
    )
