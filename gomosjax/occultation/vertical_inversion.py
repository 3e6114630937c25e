"""Vertical inversion: a profile from its columns, at a target resolution (ALGOM2s ATBD, 2.3).

The columns are N = K n, where K holds each ray's path lengths through the levels of the profile n.
With the second derivative H, Tikhonov's solution is

    n = G N,    G = (K'K + H' diag(strength) H)^-1 K',

and its averaging kernel is G K. The strength is tuned until the kernel has the target width. It
does not depend on the noise, so all stars give the same resolution.

The unknown is the profile over a smooth shape, and each column is divided by the shape's own.
Without that, the decades that a density spans let noise from below swamp the mesosphere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gomosjax._base.interpolation import along_curve
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import Species
from gomosjax.oe.retrieved import Retrieved
from gomosjax.oe.target_resolution import gain_matrix, kernel_width, solution, tune_strength

_CUTOFF_TIMES_WIDTH = 3.5  # of a low-pass filter: its wavenumber times the width of its kernel
_END_REACH = 0.25  # of a kernel's width
_FURTHEST_KM = 250.0  # keeps the shape from underflowing on padded levels
_AIR_SCALE_HEIGHT_KM = 7.0


def _shape(species: Species, paths: Paths, altitude_km: Array) -> Array:
    altitude_km = jnp.minimum(altitude_km, _FURTHEST_KM)
    if species.knee_km is None or species.scale_height_km is None:
        relative = jnp.log(paths.air_density_cm3 / paths.air_density_cm3[0])
        return jnp.exp(jnp.interp(altitude_km, paths.fine_km, relative))
    return jax.nn.sigmoid((species.knee_km - altitude_km) / species.scale_height_km)


def _basis(paths: Paths) -> Float[Array, "fine level"]:
    """Linear interpolation, which continues the lowest slope and holds the highest value."""
    level_km, used = paths.levels
    passed = (paths.fine_km[:, None] - level_km[None, :-1]) / jnp.diff(level_km)[None, :]
    least = np.r_[-np.inf, np.zeros(level_km.size - 2)]
    passed = jnp.where(used[None, 1:], jnp.clip(passed, least[None, :], 1.0), 0.0)
    return -jnp.diff(jnp.pad(passed, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0))), axis=1)


class VerticalInversion(NamedTuple):
    """The inversion of one species along given paths. `tuned_inversions` makes them."""

    level_shape: Float[Array, " *species level"]
    shape_column: Float[Array, " *species ray"]
    to_fine: Float[Array, "*species fine level"]
    kernel: Float[Array, "*species ray level"]
    strength: Float[Array, " *species level"]

    def gain(self, paths: Paths, good: Bool[Array, " ray"]) -> Float[Array, "level ray"]:
        """The matrix that turns the columns of the `good` rays into the profile."""
        levels = paths.levels
        scaled = gain_matrix(self.kernel, good * levels.thickness, self.strength, levels)
        return self.level_shape[:, None] * scaled / self.shape_column[None, :]

    def fine_profile(
        self, paths: Paths, columns: Float[Array, " ray"], good: Bool[Array, " ray"]
    ) -> Float[Array, " fine"]:
        """The solution alone, on the fine grid."""
        levels, measured = paths.levels, jnp.where(good, columns, 0.0) / self.shape_column
        scaled = solution(self.kernel, good * levels.thickness, self.strength, levels, measured)
        return self.to_fine @ (self.level_shape * scaled)

    def invert(
        self,
        paths: Paths,
        columns: Float[Array, " ray"],
        covariance: Float[Array, "ray ray"],
        good: Bool[Array, " ray"],
        gain: Float[Array, "level ray"] | None = None,
    ) -> Retrieved:
        gain = self.gain(paths, good) if gain is None else gain
        kernel = gain @ (self.shape_column[:, None] * self.kernel / self.level_shape[None, :])
        covariance = jnp.where(good[:, None] & good[None, :], covariance, 0.0)
        return Retrieved(
            value=gain @ jnp.where(good, columns, 0.0),
            covariance=gain @ covariance @ gain.T,
            averaging_kernel=kernel,
            resolution_km=kernel_width(kernel, paths.levels),
        )


def lower_end_error(profile: Retrieved, level_km: Float[Array, " level"]) -> Float[Array, " level"]:
    """The smoothing error that the lowest levels have beyond all others, at one sigma.

    With no rays below them, the penalty on curvature continues the slope from above. The profile
    may as well level off or turn, as ozone does at the tropopause. This is the difference.
    """
    reach_km = _END_REACH * jnp.interp(level_km[0] + 2.0, level_km, profile.resolution_km)
    rise = jnp.interp(level_km[0] + reach_km, level_km, profile.value) - profile.value[0]
    return rise * jnp.exp(-(level_km - level_km[0]) / reach_km)


class _Aim(NamedTuple):
    level_shape: Float[Array, " *species level"]
    fine_shape: Float[Array, " *species fine"]
    depth_km: Float[Array, " *species level"]
    """Of the layer that makes up most of a column."""
    target_km: Float[Array, " *species level"]


def _aim(species: Species, paths: Paths) -> _Aim:
    level_km = paths.levels.position
    knee_km = 0.0 if species.knee_km is None else species.knee_km
    height_km = _AIR_SCALE_HEIGHT_KM if species.scale_height_km is None else species.scale_height_km
    flat_km = jnp.maximum(knee_km - level_km, 0)
    return _Aim(
        _shape(species, paths, level_km),
        fine_shape(species, paths),
        height_km + flat_km,
        along_curve(species.resolution_km, level_km),
    )


def _tune(paths: Paths, path_cm: Float[Array, "ray fine"], aim: _Aim) -> VerticalInversion:
    levels, basis = paths.levels, aim.fine_shape[:, None] * _basis(paths)
    kernel = path_cm @ basis
    shape_column = kernel.sum(axis=1)
    kernel /= shape_column[:, None]

    # A column damps a wave of wavenumber m by (m depth)^-1/2, and the penalty goes as m^4.
    guess = (aim.target_km / _CUTOFF_TIMES_WIDTH) ** 5 / aim.depth_km
    weight = levels.used * levels.thickness
    aims = aim.level_shape, aim.target_km, guess
    strength = tune_strength(kernel, weight, levels, *aims, stride=4 - paths.subdivisions)
    to_fine = basis / aim.level_shape[None, :]
    return VerticalInversion(aim.level_shape, shape_column, to_fine, kernel, strength)


def tuned_inversion(
    species: Species, paths: Paths, path_cm: Float[Array, "ray fine"]
) -> VerticalInversion:
    """For columns that weigh the fine levels in a way of their own."""
    return _tune(paths, path_cm, _aim(species, paths))


def stacked_inversions(species: Sequence[Species], paths: Paths) -> VerticalInversion:
    """With the species along the first axis."""
    aims = jax.tree.map(lambda *each: jnp.stack(each), *(_aim(each, paths) for each in species))
    # A loop is compiled once for all species.
    return jax.lax.map(lambda aim: _tune(paths, paths.mean_cm[1], aim), aims)


def tuned_inversions(species: Sequence[Species], paths: Paths) -> list[VerticalInversion]:
    parts = zip(*stacked_inversions(species, paths), strict=True)
    return [VerticalInversion._make(each) for each in parts]


def fine_shape(species: Species, paths: Paths) -> Float[Array, " fine"]:
    return _shape(species, paths, paths.fine_km)
