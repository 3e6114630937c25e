"""Differentiable interpolation on increasing, unevenly spaced nodes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gomosjax._base.arrays import array_module

CUBIC_NODES = 4


def node_slopes(
    nodes: Float[Array, " node"], values: Float[Array, " node"]
) -> Float[Array, " node"]:
    """The derivative at each node of the parabola through it and its neighbours."""
    step = jnp.diff(nodes)
    secant = jnp.diff(values) / step
    inner = (step[1:] * secant[:-1] + step[:-1] * secant[1:]) / (step[:-1] + step[1:])
    return jnp.concatenate([2 * secant[:1] - inner[:1], inner, 2 * secant[-1:] - inner[-1:]])


def interpolate_cubic(
    points: Float[Array, " *points"], nodes: Float[Array, " node"], values: Float[Array, " node"]
) -> Float[Array, " *points"]:
    """Hermite interpolation with a continuous derivative; a straight line beyond either end."""
    slope = node_slopes(nodes, values)
    left = jnp.clip(jnp.searchsorted(nodes, points) - 1, 0, nodes.size - 2)
    step = nodes[left + 1] - nodes[left]
    position = (points - nodes[left]) / step
    # Not `clip`, whose derivative is halved on a node.
    inside = jnp.where(position < 0, 0.0, jnp.where(position > 1, 1.0, position))
    rise = values[left + 1] - values[left]
    first, last = slope[left] * step, slope[left + 1] * step
    cubic = first + inside * (3 * rise - 2 * first - last + inside * (first + last - 2 * rise))
    beyond = (position - inside) * jnp.where(position < 0, first, last)
    return values[left] + inside * cubic + beyond


def linear_weights(
    points: Float[Array, " point"], nodes: Float[ArrayLike, " node"]
) -> Float[Array, "point node"]:
    """The matrix of linear interpolation, which holds the end values beyond the nodes."""
    nodes = jnp.asarray(nodes)
    position = (points[:, None] - nodes[None, :-1]) / jnp.diff(nodes)[None, :]
    passed = jnp.clip(position, 0.0, 1.0)
    edge = jnp.ones((points.size, 1))
    return -jnp.diff(jnp.concatenate([edge, passed, 0 * edge], axis=1), axis=1)


def along_curve(curve: Any, points: Any) -> Any:
    """A recipe's curve at some points, in NumPy or JAX as given."""
    xp = array_module(curve, points)
    return xp.interp(points, *xp.asarray(curve).T)


def held_within(
    points: Float[Array, " point"], nodes: Float[Array, " node"]
) -> Float[Array, " point"]:
    """Unlike `clip`, it does not halve the derivative on an end node."""
    return jnp.where(points < nodes[0], nodes[0], jnp.where(points > nodes[-1], nodes[-1], points))


def cubic_stencil(
    points: Float[Array, " point"], nodes: Float[Array, " node"]
) -> tuple[Int[Array, "point 4"], Float[Array, "point 4"]]:
    """The four nearest nodes, and their weights by Lagrange. The ends hold beyond."""
    points = held_within(points, nodes)
    first = jnp.clip(jnp.searchsorted(nodes, points) - 2, 0, nodes.size - CUBIC_NODES)
    near, weights = [nodes[first + step] for step in range(CUBIC_NODES)], []
    for step, node in enumerate(near):
        weights.append(jnp.ones_like(points))
        for other in near[:step] + near[step + 1 :]:
            weights[-1] *= (points - other) / (node - other)
    return first[:, None] + jnp.arange(CUBIC_NODES)[None, :], jnp.stack(weights, axis=1)


def cubic_weights(
    points: Float[Array, " point"], nodes: Float[Array, " node"]
) -> Float[Array, "point node"]:
    """That interpolation as a matrix."""
    index, weights = cubic_stencil(points, nodes)
    rows = jnp.arange(points.size)[:, None]
    return jnp.zeros((points.size, nodes.size)).at[rows, index].set(weights)
