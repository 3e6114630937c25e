"""How a retrieval by `solve` ended."""

from enum import IntEnum

from gomosjax.oe.levenberg_marquardt import Outcome


class Status(IntEnum):
    """How a retrieval ended. Unless it converged, its results are NaN; `last_state` is kept."""

    CONVERGED = Outcome.CONVERGED.value
    STEP_LIMIT = Outcome.STEP_LIMIT.value
    """The iterations ran out, or the model is so nonlinear that the last step raised the cost."""
    NOT_FINITE = Outcome.NOT_FINITE.value
    """The measurement or the model is not finite, or nothing determines part of the state."""
    BAD_NOISE = 4
    """The covariance of the noise or of a parameter is not positive definite."""
    BAD_PRIOR = 5
    """A prior covariance is indefinite, or a mean is out of its bounds."""
    NO_MEASUREMENTS = 6
    """The mask leaves no sample, so the result would be the prior."""
