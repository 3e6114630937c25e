"""Line absorption looked up in pressure and temperature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.arrays import without_masks
from gomosjax._base.interpolation import cubic_stencil, held_within
from gomosjax._base.xla_hints import weighted_sum

PRESSURES_PA = np.r_[np.geomspace(0.5, 10e3, 17), 1e3 * np.array([15, 21, 30, 42, 58, 80, 110])]
TEMPERATURES_K = np.arange(150.0, 331.0, 20.0)


class LineTable(NamedTuple):
    """Cross sections on a grid of pressure and temperature; `lines.tabulate` makes one.

    It is cubic between its nodes and constant beyond them, without a warning.

    A line of high lower-state energy fades too steeply in the cold for the default nodes, 20 K
    apart. Up to 1000 cm-1, its area is good to 0.4 % from 150 K. At 1600 cm-1 it is 1.4 % off at
    180 K and 10 % at 160 K; at 2500 cm-1, 1.3 % at 240 K and 8 % at 200 K. Below 150 K, as at the
    polar summer mesopause, a line of 1000 cm-1 is 85 % too strong at 140 K. Give `tabulate` closer
    or colder nodes where such lines matter.
    """

    wavenumber_per_cm: Float[Array, " point"]
    pressure_pa: Float[Array, " pressure"]
    temperature_k: Float[Array, " temperature"]
    values_cm2: Float[Array, "node point"]
    """Temperature varies fastest along the nodes."""

    def _stencil(self, pressure_pa: Array, temperature_k: Array) -> tuple[Array, Array]:
        """The 16 nodes around each state, and their weights."""
        # A pressure-broadened line goes as 1 / p at its centre and as p in its wings, so it is
        # p times the cross section that is taken as a cubic.
        nodes_pa, nodes_k = jnp.asarray(self.pressure_pa), jnp.asarray(self.temperature_k)
        row, by_pressure = cubic_stencil(pressure_pa, nodes_pa)
        by_pressure *= nodes_pa[row] / held_within(pressure_pa, nodes_pa)[:, None]
        column, by_kelvin = cubic_stencil(temperature_k, nodes_k)
        node = nodes_k.size * row[:, :, None] + column[:, None, :]
        weight = by_pressure[:, :, None] * by_kelvin[:, None, :]
        return node.reshape(len(node), -1), weight.reshape(len(node), -1)

    def shares(
        self, pressure_pa: Float[Array, " level"], temperature_k: Float[Array, " level"]
    ) -> Float[Array, "level node"]:
        """The weight of each node. Summing these along a path first spares a spectrum a level."""
        node, weight = self._stencil(pressure_pa, temperature_k)
        shares = jnp.zeros((len(node), len(self.values_cm2)))
        return shares.at[jnp.arange(len(node))[:, None], node].set(weight)

    def __call__(
        self, pressure_pa: Float[ArrayLike, " *level"], temperature_k: Float[ArrayLike, " *level"]
    ) -> Float[Array, " *level point"]:
        """In cm2 a molecule."""
        given = without_masks((pressure_pa, temperature_k))
        state = jnp.broadcast_arrays(*(jnp.asarray(values, float) for values in given))
        node, weight = self._stencil(*(values.ravel() for values in state))
        values = jnp.asarray(without_masks(self.values_cm2))
        found = weighted_sum(weight.T[:, :, None], (values[each] for each in node.T))
        return found.reshape(*state[0].shape, -1)
