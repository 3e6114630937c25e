"""Run the benchmarks on the device that JAX finds, and print their table.

Each runs in a process of its own, on one core unless its row says otherwise. The exit status is 1
if a target is missed.
"""

import argparse
import importlib
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

from timing import Row, confine

BENCHMARKS = {
    "chain": ("spectral_fit", "chain"),
    "fit": ("spectral_fit", "fit"),
    "one-step": ("retrievals", "one_step"),
    "opera": ("retrievals", "opera"),
    "scattering": ("nadir", "scattering"),
    "limb": ("limb_scatter", "limb"),
    "lines": ("line_by_line", "lines"),
    "collocation": ("collocation", "collocation"),
    "start": ("runs", "start"),
    "workers": ("runs", "workers"),
    "cold": ("release", "cold"),
    "gradient": ("release", "gradient"),
    "others": ("release", "others"),
    "scale": ("runs", "scale"),
    "batches": ("kernels", "batches"),
    "kernels": ("kernels", "kernels"),
}
OWN_CORES = ("workers", "scale", "cold", "gradient")


def describe():
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    devices = jax.local_devices()
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; "
        f"gomosjax {version('gomosjax')}; JAX {version('jax')} on {len(devices)} "
        f"{devices[0].device_kind} device(s), {devices[0].client.platform_version}; "
        f"Python {platform.python_version()}, SciPy {version('scipy')}"
    )


def run_here(name, scratch):
    if name not in OWN_CORES and hasattr(os, "sched_getaffinity"):
        confine({min(os.sched_getaffinity(0))})
    if name == "machine":
        print(json.dumps(Row("machine", describe())))
        return
    module, function = BENCHMARKS[name]
    for row in getattr(importlib.import_module(module), function)(scratch):
        print(json.dumps(row._replace(met=bool(row.met))), flush=True)


def run_apart(name, scratch):
    # The peers get the BLAS kernels that suit the processor, and one thread.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_X64": "1"}
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # some start further processes
    environment.setdefault("JAX_COMPILATION_CACHE_DIR", str(scratch / "compiled"))
    command = [sys.executable, Path(__file__).parent, "--here", scratch, name]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        yield from (Row(*json.loads(line)) for line in child.stdout if line.startswith('["'))
    if child.returncode:
        yield Row(name, "it failed to run", met=False)


def main():
    parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--report", type=Path, help="a file for the table too, to send to us")
    parser.add_argument("--here", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return run_here(*arguments.names, arguments.here)
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"{min(unknown)} is none of {', '.join(BENCHMARKS)}")
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to a core; only the thread counts are limited.")
    met = True
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as files:
        streams = [sys.stdout]
        if arguments.report:
            streams.append(files.enter_context(arguments.report.open("w", encoding="utf-8")))

        def say(line):
            for stream in streams:
                print(line, file=stream, flush=True)

        say(" ".join(row.measured for row in run_apart("machine", Path(scratch))))
        say("\n| what | measured | target |\n| --- | --- | --- |")
        for name in arguments.names or BENCHMARKS:
            for row in run_apart(name, Path(scratch)):
                verdict = "" if row.met else " **missed**"
                say(f"| {row.what} | {row.measured} | {row.target}{verdict} |")
                met &= row.met
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
