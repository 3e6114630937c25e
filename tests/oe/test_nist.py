"""The solver against NIST's certified parameters, standard deviations and sums of squares."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax import oe


def rational(b, x, terms):
    return jnp.polyval(b[:terms][::-1], x) / (1 + x * jnp.polyval(b[terms:][::-1], x))


MODELS = {
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Lanczos3": lambda b, x: b[::2] @ jnp.exp(-jnp.outer(b[1::2], x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Kirby2": lambda b, x: rational(b, x, 3),
    "MGH17": lambda b, x: b[0] + b[1:3] @ jnp.exp(-jnp.outer(b[3:], x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Thurber": lambda b, x: rational(b, x, 4),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
}


QUICK = ("Misra1a", "Thurber", "BoxBOD")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_certified_values_from_both_starts(name):
    text = (Path(__file__).parent / "nist" / f"{name}.dat").read_text()
    far, near, certified, deviation = np.loadtxt(re.findall(r"(?m)^ +b\d += (.*)$", text)).T
    squares, sigma = (float(word) for word in re.findall(r"Residual S.*: +(\S+)", text))
    y, x = np.loadtxt(text.splitlines()[60:]).T
    problem = oe.Problem(MODELS[name], y, oe.diagonal(sigma), oe.Prior(near), parameters=x)
    for start in (near, far):
        result = oe.solve(
            problem, start=start, damping=100.0, max_iterations=20_000, step_tolerance=1e-14
        )
        if name == "MGH10" and start is far and result.status != oe.Status.CONVERGED:
            continue  # the one start that is too far; it must not claim a wrong answer
        assert_allclose(result.state, certified, rtol=1e-7)
        assert_allclose(result.uncertainty, deviation, rtol=1e-5)
        assert_allclose(result.chi_square * sigma**2, squares, rtol=1e-9)
