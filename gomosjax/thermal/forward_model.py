"""The spectrum that a clear ground pixel emits, and its weighting functions.

Each layer's optical depth is the sum of its columns times the cross sections from the tables.
`physics.emission` turns these into the radiance on a fine grid, and the line shape into channels.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gomosjax.oe import state
from gomosjax.physics.emission import emission, planck
from gomosjax.physics.line_shapes import LineShape
from gomosjax.physics.scattering.columns import in_blocks
from gomosjax.thermal.layers import ATMOSPHERE_PA, LAYERS, TO_SUBLAYERS, Air, Optics

_BLOCK = 400  # wavenumbers, so that the layers' work stays in the cache


class Scene(state.Scene):
    """What a `StateElement` may change in a thermal retrieval.

    A user's elements act before the recipe's own, which are the ozone, the water and the
    temperature of the surface.

    Attributes:
        warming_k: A number, or (sublayer boundary). Added to the temperature of the air.
        emissivity: (channel).
        view_cosine: Of the viewing zenith angle.
        line_shape: The instrument's. `line_shape.widened(factor)` gives a wider one.
        shift_per_cm: A number, or (channel). Added to the channels' wavenumbers; None at first.
        log_gain: A number, or (channel). The logarithm of a factor on the radiance.
        radiance_offset: The same, in W/(m2 sr m-1).
        channel_per_cm: (channel). It may only be read.
        boundary_km: (sublayer boundary). It may only be read.
    """

    read_only: ClassVar[tuple[str, ...]] = ("channel_per_cm", "boundary_km")

    emissivity: ArrayLike
    view_cosine: ArrayLike
    line_shape: LineShape
    channel_per_cm: Float[Array, " channel"]
    boundary_km: Float[Array, " boundary"]
    warming_k: ArrayLike = 0.0
    shift_per_cm: ArrayLike | None = None
    log_gain: ArrayLike = 0.0
    radiance_offset: ArrayLike = 0.0


class State(NamedTuple):
    """FORLI's own state vector, or the weighting functions of its elements."""

    ozone: Array
    """The factor on the prior of each layer."""
    surface_k: Array
    water: Array
    """The factor on the given humidity."""


def _continuum_cm2(per_cm: Array, air: Air, ratio: Array) -> Float[Array, "sublayer fine"]:
    """Of water vapour in the 8-12 micrometre window (Roberts, Selby and Biberman 1976)."""
    atmospheres = air.pressure_pa / ATMOSPHERE_PA * (ratio + 0.002 * (1 - ratio))
    strength = atmospheres * jnp.exp(1800 * (1 / jnp.asarray(air.temperature_k) - 1 / 296))
    return jnp.outer(strength, 1.25e-22 + 1.67e-19 * jnp.exp(-7.87e-3 * per_cm))


def _water_depth(optics: Optics, air: Air, factor: Array) -> Float[Array, "sublayer fine"]:
    ratio = factor * air.water_ratio
    cm2 = _continuum_cm2(optics.tables["O3"].wavenumber_per_cm, air, ratio)
    if "H2O" in optics.tables:
        # A higher pressure widens the lines as the vapour itself does.
        pressure_pa = air.pressure_pa * (1 + ratio * (optics.self_broadening["H2O"] - 1))
        cm2 += optics.tables["H2O"](pressure_pa, air.temperature_k)
    return (ratio * air.air_cm2)[:, None] * cm2


class ForwardModel(NamedTuple):
    """All of a scene that does not depend on the `State`, on the fine grid. Make it with `of`."""

    optics: Optics
    air: Air
    scene: Scene
    ozone_depth: Float[Array, "sublayer fine"]
    fixed_depth: Float[Array, "sublayer fine"]
    source: Float[Array, "boundary fine"]
    emissivity: Float[Array, " fine"]

    @classmethod
    def of(cls, optics: Optics, air: Air, scene: Scene) -> "ForwardModel":
        per_cm, channels = optics.tables["O3"].wavenumber_per_cm, scene.channel_per_cm
        warming_k = jnp.broadcast_to(scene.warming_k, scene.boundary_km.shape)
        air = air._replace(temperature_k=air.temperature_k + (warming_k[1:] + warming_k[:-1]) / 2)

        def depth(gas: str, column_cm2: ArrayLike) -> Array:
            cross_section_cm2 = optics.tables[gas](air.pressure_pa, air.temperature_k)
            return jnp.asarray(column_cm2)[:, None] * cross_section_cm2

        ozone = depth("O3", air.ozone_cm2)
        fixed = jnp.zeros_like(ozone)
        if "CO2" in optics.tables:
            fixed = depth("CO2", air.carbon_dioxide_ratio * air.air_cm2)
        source = planck(per_cm[None, :], (air.boundary_k + warming_k)[:, None])
        emissivity = jnp.interp(
            per_cm, channels, jnp.broadcast_to(scene.emissivity, channels.shape)
        )
        return cls(optics, air, scene, ozone, fixed, source, emissivity)

    def _depth_and_surface(self, state: State) -> tuple[Array, Array]:
        depth = self.fixed_depth + (TO_SUBLAYERS @ state.ozone)[:, None] * self.ozone_depth
        surface = planck(self.optics.tables["O3"].wavenumber_per_cm, state.surface_k)
        return depth + _water_depth(self.optics, self.air, state.water), surface

    def _in_channels(self, fine: Float[Array, "row fine"]) -> Float[Array, "row channel"]:
        scene = self.scene
        seen = scene.line_shape.operator(self.optics.grid, scene.channel_per_cm, scene.shift_per_cm)
        return seen(fine) * jnp.exp(jnp.reshape(scene.log_gain, (1, -1)))

    def radiance(self, state: State) -> Float[Array, " channel"]:
        depth, surface = self._depth_and_surface(state)
        cosine = jnp.asarray(self.scene.view_cosine)
        fine = emission(depth, self.source, surface, self.emissivity, cosine)
        return self._in_channels(fine[None])[0] + self.scene.radiance_offset

    def linearise(self, state: State) -> tuple[Float[Array, " channel"], State]:
        """Each wavenumber depends on its own depths alone, so one reverse pass gives all slopes."""
        both = State(jnp.zeros(LAYERS), jnp.ones(()), jnp.ones(()))
        (depth, surface), (wetter, warmer) = jax.jvp(self._depth_and_surface, (state,), (both,))

        def with_slopes(block: tuple[Array, ...]) -> Array:
            depth, surface, source, emissivity, ozone, wetter, warmer = block
            cosine = jnp.asarray(self.scene.view_cosine)
            value, pull = jax.vjp(
                lambda d, s: emission(d, source, s, emissivity, cosine), depth, surface
            )
            by_depth, by_surface = pull(jnp.ones_like(value))
            others = by_surface * warmer, (by_depth * wetter).sum(axis=0), value
            return jnp.vstack([TO_SUBLAYERS.T @ (by_depth * ozone), *others])

        inputs = depth, surface, self.source, self.emissivity, self.ozone_depth, wetter, warmer
        rows = self._in_channels(in_blocks(with_slopes, inputs, _BLOCK))
        return rows[-1] + self.scene.radiance_offset, State(rows[:LAYERS].T, rows[-3], rows[-2])
