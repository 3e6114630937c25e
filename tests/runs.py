"""Many inputs, and the command in a process of its own."""

import os
import subprocess
import sys
import time

import numpy as np
import xarray as xr

import gomosjax

# Parts come five times a second, and the cores are not those of one test worker alone.
COMMAND = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(os.cpu_count()))
import gomosjax._cli, gomosjax._driver.resuming as resuming
resuming._LEAST_S = resuming._MOST_S = 0.2
{before}
gomosjax._cli.main()
"""


def write_night(folder, level1b, count, broken=()):
    """Occultations that differ in orbit and in length; the `broken` ones are empty files."""
    folder.mkdir()
    for number in range(count):
        path = folder / f"{number:03d}.N1"
        path.touch()
        if number not in broken:
            own = level1b.isel(time=slice(level1b.sizes["time"] - number % 7))
            gomosjax.write(own.assign(orbit_index=np.int32(number)), path, to="n1")
    return folder


def start(*arguments, before="", **options):
    command = [sys.executable, "-c", COMMAND.format(before=before), "retrieve", *arguments]
    return subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True, **options)


def finish(process, status):
    messages = process.communicate(timeout=600)[1]
    assert process.returncode == status and "Traceback" not in messages, messages
    return messages


def part_count(folder):
    return len(list(folder.glob("part-*.nc")))


def wait_for_parts(process, folder, count):
    while part_count(folder) < count:
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.02)


def with_devices(count):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={count}"
    return os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}


def assert_same_results(found, wanted, exact=True):
    """Other numbers of threads or devices may round otherwise."""
    found = found.compute()
    assert found.attrs.get("failed_inputs") == wanted.attrs.get("failed_inputs")
    assert list(found.source_product.values) == list(wanted.source_product.values)
    if exact:
        xr.testing.assert_equal(found, wanted)
    for name in wanted:
        if f"{name}_uncertainty" in wanted:
            assert (found[name].isnull() == wanted[name].isnull()).all()
            assert not (
                abs(found[name] - wanted[name]) > 1e-6 * wanted[f"{name}_uncertainty"]
            ).any()
