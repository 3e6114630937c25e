"""Count the arithmetic of a traced function. XLA's own count takes each loop once."""

import math

from jax.extend.core import jaxprs_in_params

ELEMENTWISE = {
    "add", "add_any", "sub", "mul", "div", "max", "min", "square", "integer_pow", "pow", "sqrt",
    "rsqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "asin", "tanh", "logistic", "cumsum",
}  # fmt: skip


def count_operations(traced, iterations):
    """An exponential counts as one, and a loop of unknown length as `iterations` steps."""
    jaxpr = getattr(traced, "jaxpr", traced)
    return sum(_of_equation(equation, iterations) for equation in jaxpr.eqns)


def _of_equation(equation, iterations):
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        return count_operations(params["jaxprs"].solve, iterations)
    if name == "cond":  # our code puts the usual case in the true branch
        return count_operations(params["branches"][-1], iterations)
    if inner := [count_operations(part, iterations) for part in jaxprs_in_params(params)]:
        return max(inner) * {"scan": params.get("length"), "while": iterations}.get(name, 1)
    shapes = [variable.aval.shape for variable in equation.invars]
    result = equation.outvars[0].aval if equation.outvars else None
    if result is None or result.dtype.kind != "f":
        return 0
    if name == "dot_general":
        (summed, _), _ = params["dimension_numbers"]
        return 2 * result.size * math.prod(shapes[0][axis] for axis in summed)
    if name in ("cholesky", "triangular_solve"):
        return result.size * shapes[0][-1] / (3 if name == "cholesky" else 1)
    if name == "reduce_sum":
        return math.prod(shapes[0])
    return result.size * (name in ELEMENTWISE)
