"""The averaging kernel and the error covariances of an optimal estimate (Rodgers 2000, 3.2, 3.4).

With the Jacobian K whitened by the noise and the precision P of the prior, the posterior covariance
is S = (K'K + P)^-1. From it follow

    the gain                          G = S K'
    the averaging kernel              A = G K = I - S P
    the covariance due to noise       G G' = A S
    that of the smoothing error       S P S.

The two covariances sum to S. Only products are taken, so NumPy's arrays serve as well as JAX's.
"""

from typing import NamedTuple

import numpy as np

from gomosjax.oe.retrieved import Values


class Posterior(NamedTuple):
    """Make it with `of`."""

    averaging_kernel: Values
    noise_covariance: Values
    smoothing_covariance: Values
    white_gain: Values = None
    """The derivative of the estimate by the whitened measurement, if the Jacobian was given."""

    @classmethod
    def of(
        cls,
        covariance: Values,
        precision: Values,
        jacobian: Values = None,
        basis: Values = None,
    ) -> "Posterior":
        """Characterise a state x = xa + B u that was solved for in the coordinates u.

        Args:
            covariance: The posterior covariance of u.
            precision: The inverse of the prior covariance of u.
            jacobian: The whitened derivative of the model by x. Without it, x must be u itself.
                With it, the kernel also holds for changes of x that B cannot make.
            basis: B; by default the identity.
        """
        spread = covariance if basis is None else basis @ covariance
        smoothing = spread @ precision @ spread.T
        if jacobian is None:
            kernel = np.eye(len(covariance)) - covariance @ precision
            return cls(kernel, kernel @ covariance, smoothing)
        gain = spread @ (jacobian if basis is None else jacobian @ basis).T
        return cls(gain @ jacobian, gain @ gain.T, smoothing, gain)

    @property
    def covariance(self) -> Values:
        return self.noise_covariance + self.smoothing_covariance
