"""What every retrieval returns, whatever its geometry."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gomosjax._base.arrays import array_module

Values = Any
"""JAX's arrays in a retrieval, and NumPy's once its result is on the host."""


class Retrieved(NamedTuple):
    """One retrieved quantity, a number or a profile, in the units of the product.

    To first order (Rodgers 2000, equation 3.16),

        value = apriori + averaging_kernel (truth - apriori) + noise.

    What a retrieval does not have is None. A covariance may be given by its diagonal alone. The
    kernel and the prior of a total column are those of the layers.
    """

    value: Values
    covariance: Values
    """Of the whole error."""
    noise_covariance: Values = None
    averaging_kernel: Values = None
    apriori: Values = None
    apriori_covariance: Values = None
    resolution_km: Values = None
    """The full width of each row of the kernel at half its maximum."""

    @classmethod
    def missing(cls, *size: int) -> "Retrieved":
        """NaN throughout: a number, or a profile of that size."""
        vector, matrix = np.full(size, np.nan), np.full(size * 2, np.nan)
        return cls(vector, matrix, matrix, matrix, vector, matrix, vector)

    def variance_of(self, covariance: Values) -> Values:
        return covariance.diagonal() if covariance.ndim == 2 else covariance

    @property
    def uncertainty(self) -> Values:
        """One standard deviation of the whole error."""
        return array_module(self).sqrt(self.variance_of(self.covariance))

    def scaled(self, factor: Values) -> "Retrieved":
        """In other units. A profile may have a factor for each level."""
        xp = array_module(self, factor)
        factor = xp.broadcast_to(factor, xp.shape(self.value))

        def squared(covariance: Values) -> Values:
            if covariance is None:
                return None
            return covariance * (xp.outer(factor, factor) if covariance.ndim == 2 else factor**2)

        kernel = self.averaging_kernel
        if xp.ndim(kernel) == 2:
            kernel = factor[:, None] * kernel / factor[None, :]
        return self._replace(
            value=factor * self.value,
            covariance=squared(self.covariance),
            noise_covariance=squared(self.noise_covariance),
            averaging_kernel=kernel,
            apriori=None if self.apriori is None else factor * self.apriori,
            apriori_covariance=squared(self.apriori_covariance),
        )

    def at(self, levels: slice | int) -> "Retrieved":
        """Some levels of a profile, or one as a number."""
        return jax.tree.map(lambda part: part[(levels,) * part.ndim], self)

    def where(self, good: Bool[np.ndarray, " level"]) -> "Retrieved":
        """On the host, with NaN at the other levels. The prior is kept."""
        kept = np.where(good, 1.0, np.nan)

        def blanked(part: Values, columns_too: bool = True) -> Values:
            if part is None or part.ndim == 1:
                return None if part is None else kept * part
            return kept[:, None] * part * (kept if columns_too else 1.0)

        return self._replace(
            value=blanked(self.value),
            covariance=blanked(self.covariance),
            noise_covariance=blanked(self.noise_covariance),
            averaging_kernel=blanked(self.averaging_kernel, columns_too=False),
            resolution_km=blanked(self.resolution_km),
        )


class Result(NamedTuple):
    """What the pure function of an algorithm gives for one measurement."""

    retrieved: dict[str, Retrieved]
    """By species, or by the name of a state element's variable."""
    converged: Bool[Array, " *fit"]
    """One for each fit, where rays or images are fitted separately."""
    cost: Float[Array, " *image"]
    """What was minimised: the chi-square of the measurement, plus that of any prior."""
    iterations: Int[Array, " *counted"]
    diagnostics: Any
    """A named tuple of whatever else the geometry's product needs."""
