"""Batches, devices, and the programs that are kept between runs."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import assert_same_results, finish, start, with_devices, write_night

import gomosjax
from gomosjax._base.xla_hints import map_used
from gomosjax._driver.batches import Work, run_in_batches
from gomosjax._driver.programs import BLOCK, Launcher, Program, batch_for


class Doubler:
    """A launcher that notes what it does."""

    def __init__(self, size):
        self.size, self.events = size, []

    def start(self, tables, batch):
        numbers = [int(arrays[0]) for arrays in batch]
        self.events.append(("start", *numbers))
        return lambda: self.events.append(("wait", *numbers)) or [2 * n for n in numbers]

    def jobs(self, lengths):
        for number, length in enumerate(lengths):
            self.events.append(("read", number))
            yield number, Work(None, np.full(length, number)) if length else None


def test_next_input_is_read_while_a_batch_runs():
    launcher = Doubler(1)
    assert list(run_in_batches(launcher, launcher.jobs([1, 1]))) == [(0, 0), (1, 2)]
    assert launcher.events[:5] == [
        ("read", 0),
        ("start", 0),
        ("read", 1),
        ("start", 1),
        ("wait", 0),
    ]


def test_rare_shape_holds_up_neither_the_order_nor_the_memory():
    launcher, lengths = Doubler(4), [2, 0, *[1] * 98, 2]
    for place, (number, result) in enumerate(run_in_batches(launcher, launcher.jobs(lengths))):
        assert (number, result) == (place, 2 * place if lengths[place] else None)
        assert sum(event[0] == "read" for event in launcher.events) <= place + 12
    sizes = [len(event) - 1 for event in launcher.events if event[0] == "start"]
    assert sorted(sizes) == [1, 1, 2, *[4] * 24]


@pytest.mark.parametrize(
    ("platform", "memory", "size"),
    [("cpu", 1e12, 1), ("gpu", 80e9, 64), ("gpu", 6e9, 16), ("gpu", 1e8, 1), ("tpu", None, 64)],
)
def test_batch_is_sized_for_the_device(platform, memory, size):
    stats = memory and {"bytes_limit": memory}
    assert batch_for(SimpleNamespace(platform=platform, memory_stats=lambda: stats)) == size


def test_rays_are_mapped_alike_on_other_devices(monkeypatch):
    used, rays = jnp.arange(4) < 3, jnp.arange(8.0).reshape(4, 2)
    in_turn = map_used(jnp.cumsum, used, rays)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_allclose(map_used(jnp.cumsum, used, rays)[:3], in_turn[:3])
    assert_allclose(in_turn[:3], np.cumsum(rays, axis=1)[:3])


ROOTS = """
import os, jax, numpy as np
from gomosjax._files import cache
{before}
from gomosjax._driver.batches import Work, run_in_batches
from gomosjax._driver.programs import Launcher, Program

def root(recipe, tables, square):
    print("traced")
    step = lambda x: (x + square / x) / 2
    found = jax.lax.while_loop(lambda x: abs(x * x - square) > 1e-9, step, square)
    several = jax.local_device_count() > 1
    return tables * recipe * found, jax.lax.axis_index("batch") if several else 0

two = np.float64(2)
jobs = ((n, Work(two, np.float64(n * n))) for n in range(1, 8))
results = list(run_in_batches(Launcher(Program(root, {recipe}), {size}), jobs))
assert all(abs(value - 2 * {recipe} * n) < 1e-6 for n, (value, _) in results)
assert not jax.config.jax_enable_x64
assert jax.config.jax_compilation_cache_dir == os.environ.get("JAX_COMPILATION_CACHE_DIR")
print(*(device for _, (_, device) in results))
"""


def roots(environment, recipe=1, size=None, before=""):
    command = [sys.executable, "-c", ROOTS.format(recipe=recipe, size=size, before=before)]
    return subprocess.check_output(command, env=environment, text=True).splitlines()


def test_batch_is_shared_among_devices():
    assert roots(with_devices(3), size=2)[-1] == "0 0 1 1 2 2 0"


def test_later_run_does_not_trace_unless_its_program_is_new_or_damaged(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert "traced" in roots(environment) and "traced" not in roots(environment)
    (kept,) = tmp_path.glob("programs/*.xla")
    assert not list(tmp_path.glob("*root*"))  # JAX's own copy
    assert "traced" not in roots(environment, recipe=3)  # a number is an argument of the program
    assert "traced" in roots(environment | {"XLA_FLAGS": "--xla_cpu_max_isa=AVX"})
    os.truncate(kept, kept.stat().st_size - 8)
    assert "traced" in roots(environment) and "traced" not in roots(environment)
    (tmp_path / "programs").chmod(0o777)
    assert "traced" in roots(environment)


def test_python_keeps_programs_and_leaves_the_settings_of_jax_alone(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    assert "traced" in roots(environment) and "traced" not in roots(environment)
    assert "traced" in roots(environment | {"JAX_ENABLE_COMPILATION_CACHE": "false"})
    assert "traced" in roots(environment, before="cache.processor_name = lambda: 'another'")


def _sums(scale, row):
    return {"sum": scale * row.sum(), "nothing": None}


def _chain(recipe, tables, rows, stages):
    return stages.each(_sums, (recipe,), stages.run(_positive, rows), rows)


def _positive(rows):
    return rows[:, 0] > 0


def test_one_program_serves_any_number_of_items(caplog):
    launcher = Launcher(Program(None, 2.0, _chain), None)
    with caplog.at_level("INFO", "gomosjax"):
        for count in (BLOCK, BLOCK + 1, 3 * BLOCK - 7):
            rows = np.random.default_rng(count).normal(size=(count, 3))
            (found,) = launcher.start(None, [rows])()
            assert_allclose(found["sum"], 2 * rows.sum(axis=1) * (rows[:, 0] > 0))
    assert caplog.text.count("compiling sums") <= 1 < len(launcher._plans)


@pytest.mark.slow
def test_retrieval_on_three_devices_equals_that_on_one(simulation, tmp_path):
    night = write_night(tmp_path / "night", simulation.level1b, 7)
    finish(start(night, "-o", tmp_path / "out.nc", env=with_devices(3)), status=0)
    assert_same_results(gomosjax.read(tmp_path / "out.nc"), gomosjax.retrieve(night), exact=False)
