"""The response of homogeneous layers, and of a stack of them.

Every step is a rational function of the optical depths. There is no eigenvector, root or branch,
so values and derivatives are regular for conservative, black, empty and very thick layers.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax.physics.scattering.block_matrix import REVERSE, Bordered, Rules, inverse

_LEAST_DOUBLINGS = 5  # leaves an error of 1e-7


def doublings_for(deepest_slant: float) -> int:
    """How often a sublayer must be doubled for a layer of this slant optical depth.

    The sublayer need not be thin, as its Pade approximant stays stable. Each doubling therefore
    extends the range by a factor of 4, not of 2.
    """
    return max(_LEAST_DOUBLINGS, math.ceil(math.log(deepest_slant, 4)))


def respond(
    even: Bordered, odd: Bordered, doublings: int, rules: Rules = REVERSE
) -> tuple[Array, Array]:
    """The bodies of a layer's reflection and transmission.

    With u and w the sum and the difference of downward and upward radiance, and x running from
    -1 at the top to 1 at the bottom, dw/dx = -even u and du/dx = -odd w. The solution needs only
    tanh(K) / K, with K^2 = odd even.
    """
    times, invert = rules

    def double(
        known: tuple[Bordered, Bordered], gain: Array
    ) -> tuple[tuple[Bordered, Bordered], None]:
        # tanh(2k) = 2 tanh(k) / (1 + tanh(k)^2)
        ratio, tanh2 = known
        shrink = invert(tanh2.plus_one())
        return (times(ratio, shrink), shrink.minus(times(shrink, shrink)).scaled(gain)), None

    # With the gain 3, the first step is the Pade approximant tanh(k) = k / (1 + k^2 / 3).
    square = times(odd, even).scaled(0.25**doublings / 3)
    one = Bordered(*map(jnp.zeros_like, square)).plus_one()
    (ratio, _), _ = jax.lax.scan(double, (one, square), jnp.array([3.0] + [4.0] * doublings))
    symmetric, antisymmetric = (
        invert(m.plus_one()) for m in (times(even, ratio), times(ratio, odd))
    )
    return (
        symmetric.body - antisymmetric.body,
        symmetric.plus_diagonal(-1.0).body + antisymmetric.body,
    )


def add_below(
    stack: Float[Array, "row column *batch"],
    reflection: Float[Array, "row column *batch"],
    transmission: Float[Array, "row column *batch"],
    seen: Float[Array, "..."],
    lit: Float[Array, "..."],
) -> Float[Array, "row column *batch"]:
    """Put a layer under a stack, through which it is directly `seen` and `lit` this much.

    A stack's rows are the light that leaves its bottom, and that which reaches the sensor. Its
    columns are the light that enters its bottom, and the Sun.
    """
    above = Bordered.of(stack, 0.0, 0.0)
    rows, columns = above.by_row(True, False), above.by_column(True, False)
    direct = above.by_row(1.0, seen) * above.by_column(1.0, lit)
    reflection, transmission = direct * reflection, direct * transmission
    onward = jnp.where(rows & columns, transmission, reflection)
    mirror = Bordered.of(jnp.where(rows & columns, -reflection, 0.0), 0.0, 0.0)
    trapped = inverse((above @ mirror).plus_one()) @ above
    into, out_of = (Bordered.of(jnp.where(part, onward, 0.0), 1.0, 1.0) for part in (rows, columns))
    return (out_of @ trapped @ into).body + jnp.where(rows == columns, reflection, transmission)
