"""Multiple scattering at a few wavelengths, carried over to the rest.

The ratio of multiple to single scattering is a smooth function of a few numbers: the total depths
of absorption and of scattering, and the principal components of the absorption's profile. It is
interpolated in those by a Gaussian process. The weights are fixed, so derivatives are interpolated
like values.

So the multiple scattering responds to the inputs at the nodes alone. Its values and derivatives
hold for changes whose spectrum is smooth, or that of the absorption in the plan: more ozone in any
layer, or another albedo. They do not hold for the bands of a gas that was not in the plan, nor for
the derivative by one wavelength's own absorption. Single scattering is exact at every wavelength.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import solve_triangular

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax.physics.scattering.medium import Layers, Optical

_COMPONENTS = 3
# Absorption matters linearly when weak, and by its logarithm when strong. It then ends the ratio.
_WEAK_DEPTH, _STRONG_DEPTH = 1.5, 10.0
_ABSORPTION_LENGTH, _SCATTERING_LENGTH = 1.2, 6.0  # of the correlation, in their logarithms
_SPENT_VARIANCE = 1e-13


class Acceleration(NamedTuple):
    """Make it with `plan`, once for all scenes of a spectral window."""

    nodes: Int[Array, " node"]
    """The indices of the wavelengths that are solved in full."""
    weights: Float[Array, "node wavelength"]

    @classmethod
    def plan(cls, typical: Layers, count: int = 60) -> "Acceleration":
        """Choose at most `count` wavelengths, from layers of a typical atmosphere.

        The layers must be known numbers, not traced ones, and must scatter. The albedo and
        the aerosols' shares may later vary only smoothly with wavelength. Likewise, derivatives
        hold only for changes with a smooth spectrum or with that of this absorption, so include
        every gas whose bands are to be fitted.
        """
        if any(np.isnan(unmasked(leaf)).any() for leaf in jax.tree.leaves(typical)):
            raise InputError("the typical layers have missing values")
        scattering = np.asarray(typical.rayleigh) + sum(
            np.asarray(aerosol.scattering) for aerosol in typical.aerosols
        )
        absorption = np.maximum(typical.absorption, 0)
        absorbed, scattered = absorption.sum(axis=0), scattering.sum(axis=0)
        if count < 1 or not ((scattered > 0) & np.isfinite(absorbed + scattered)).all():
            raise InputError(
                "acceleration needs a positive count, and scattering at all wavelengths"
            )
        shapes = (absorption / (absorbed + _WEAK_DEPTH / 100)).T
        left, size, _ = np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)
        points = np.c_[
            np.log(absorbed + _WEAK_DEPTH) / _ABSORPTION_LENGTH,
            np.log(scattered) / _SCATTERING_LENGTH,
            (left * size)[:, :_COMPONENTS],
        ]
        nodes, factor = _pivoted_cholesky(points, (1 + absorbed / _STRONG_DEPTH) ** -2, count)
        weights = solve_triangular(factor[:, nodes], factor)
        return cls(jnp.asarray(nodes), jnp.asarray(weights))

    def sample(self, optical: Optical) -> Optical:
        if optical.extinction.shape[1] != self.weights.shape[1]:
            raise InputError(
                f"the acceleration is for {self.weights.shape[1]} wavelengths, "
                f"not {optical.extinction.shape[1]}"
            )
        return jax.tree.map(lambda array: array[..., self.nodes], optical)

    def spread(
        self, single: Float[Array, "stokes wavelength"], multiple: Float[Array, "stokes node"]
    ) -> Float[Array, "stokes wavelength"]:
        return single + single[:1] * ((multiple / single[:1, self.nodes]) @ self.weights)


def _pivoted_cholesky(
    points: np.ndarray, sigma: np.ndarray, count: int
) -> tuple[list[int], np.ndarray]:
    """Each next node is the point that the others predict worst."""
    nodes: list[int] = []
    factor, variance = np.zeros((0, len(points))), sigma**2
    while len(nodes) < count and variance.max() > _SPENT_VARIANCE:
        nodes.append(int(variance.argmax()))
        kernel = sigma * sigma[nodes[-1]] / (1 + ((points - points[nodes[-1]]) ** 2).sum(axis=1))
        row = (kernel - factor[:, nodes[-1]] @ factor) / np.sqrt(variance.max())
        factor, variance = np.vstack([factor, row]), variance - row**2
    return nodes, factor
