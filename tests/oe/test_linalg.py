import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from gomosjax.oe.linalg import cholesky, solve_lower, solve_positive

# With jax.numpy.linalg in place of ours, this hangs on two cores in jaxlib 0.10.2.
MANY_AT_ONCE = """
import os, sys
os.sched_setaffinity(0, range(os.cpu_count()))  # a test worker keeps to one core
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jax.numpy as jnp
from gomosjax.oe.linalg import solve_positive as solve

def independent(x):
    return sum(solve(x @ x.T + k * jnp.eye(80), x).sum() for k in range(1, 7))

run = jax.jit(jax.vmap(jax.value_and_grad(independent)))
for _ in range(100):
    jax.block_until_ready(run(jnp.ones((4, 80, 80))))
"""


def system(size, batch=()):
    root = np.random.default_rng(0).normal(size=(*batch, size, size))
    return jax.numpy.asarray(root @ root.mT + size * np.eye(size)), jax.numpy.asarray(root[..., :3])


@pytest.mark.parametrize("size", [4, 70])
def test_nested_batches_equal_numpy(size):
    matrices, rights = system(size, (2, 3))
    both = jax.jit(jax.vmap(jax.vmap(solve_positive)))(matrices, rights)
    assert_allclose(both, np.linalg.solve(matrices, rights), atol=1e-14)
    crossed = jax.vmap(jax.vmap(solve_positive, (None, 0)), (0, None))(matrices[0], rights[0])
    assert_allclose(crossed, np.linalg.solve(matrices[0, :, None], rights[0]), atol=1e-14)
    factors = jax.vmap(jax.vmap(cholesky))(matrices)
    assert_allclose(factors, np.linalg.cholesky(matrices), atol=1e-13)


def test_derivatives_match_finite_differences():
    def both(matrix, right):
        matrix = (matrix + matrix.T) / 2
        return solve_positive(matrix, right) + solve_lower(cholesky(matrix), right)

    check_grads(jax.jit(jax.vmap(both)), system(5, (2,)), order=2)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose the cores")
@pytest.mark.parametrize("cores", [1, 2, 4])
def test_concurrent_batches_finish(cores):
    command = [sys.executable, "-c", MANY_AT_ONCE, str(cores)]
    assert subprocess.run(command, timeout=120, check=False).returncode == 0
