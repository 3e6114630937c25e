"""The state of a joint fit, its prior, and the columns that it puts along each ray.

The state is the profiles, and what else shapes the spectra: the colour of the aerosol, the errors
that rays share, the grey error of the photometer correction, and any interferer's columns. Each
element is its mean plus a root of its covariance times free coordinates of unit variance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import along_curve, linear_weights
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import AEROSOL, Joint, OccultationRecipe
from gomosjax.occultation.shared_errors import SharedErrors
from gomosjax.oe.covariances import exponential_root
from gomosjax.oe.linalg import cholesky
from gomosjax.physics.atmosphere.background import ALTITUDE_KM
from gomosjax.physics.rays.refraction import CM_PER_KM

GREY, SHARED, _AIR = "grey error", "shared errors", "air error"
_MOST_NODES = (
    128  # of a profile; the rays of an oblique occultation lie far closer than it resolves
)
_AEROSOL_NODES_KM = np.arange(6.0, 43.0, 3.0)
_AIR_NODES_KM = np.arange(5.0, 66.0, 4.0)
_LEAST_EXTINCTION_PER_CM = 1e-16
_LEAST_GREY_VARIANCE = 1e-12


def _correlation_root(paths: Paths, correlation_km: ArrayLike) -> Float[Array, "level node"]:
    """Of an exponential correlation. With many rays, a profile is linear between fewer nodes."""
    level_km, used = paths.levels
    if level_km.size <= _MOST_NODES:
        return exponential_root(level_km, correlation_km)
    stride = jnp.maximum((used.sum() - 1) / (_MOST_NODES - 1), 1.0)
    node_km = jnp.interp(stride * jnp.arange(_MOST_NODES), jnp.arange(used.size), level_km)
    return linear_weights(level_km, node_km) @ exponential_root(node_km, correlation_km)


class JointState(NamedTuple):
    """Make it with `of`."""

    mean: dict[str, Float[Array, " _"]]
    root: dict[str, Float[Array, "_ _"]]
    kernel_cm: dict[str, Float[Array, "ray _"]]
    """Turns an element into columns."""
    absorbers: tuple[str, ...]
    terms: dict[str, Any]
    """The usual coefficients of the aerosol polynomial, over the extinction."""
    aerosol_size: Float[Array, " level"]
    """The rms extinction that scales departures from those. Holding it keeps columns linear."""
    shared: SharedErrors

    @classmethod
    def of(
        cls,
        recipe: OccultationRecipe,
        joint: Joint,
        tables: Tables,
        occultation: Occultation,
        paths: Paths,
        to_fine: list[Float[Array, "fine level"]],
        grey_covariance: Float[Array, "ray ray"],
    ) -> "JointState":
        level_km, along_cm = paths.levels.position, paths.mean_cm[1]
        unit, zero = jnp.eye(level_km.size), jnp.zeros_like(level_km)
        means = [jnp.interp(level_km, ALTITUDE_KM, row) for row in occultation.prior_cm3]  # type: ignore[union-attr]
        priors = {prior.name: prior for prior in joint.priors}
        mean, root, kernel_cm = {}, {}, {}
        for species, typical, fine in zip(recipe.profiled, [*means, zero], to_fine, strict=True):
            name, prior = species.name, priors[species.name]
            sigma = along_curve(prior.sigma, level_km)
            sigma = sigma / (CM_PER_KM if name == AEROSOL else 1) + prior.relative_sigma * typical
            root[name] = sigma[:, None] * _correlation_root(paths, prior.correlation_km)
            mean[name], kernel_cm[name] = typical, along_cm @ fine

        interferers = tables.absorbers[len(means) :]
        absorbers = (*recipe.spectral.gases, *(f"interferer {n}" for n in range(len(interferers))))
        for name, absorber in zip(absorbers[len(means) :], interferers, strict=True):
            mean[name], kernel_cm[name] = zero, unit
            root[name] = joint.interferer_depth_sigma * unit / jnp.abs(absorber.values).max()

        usual = {}
        nodes_km = jnp.asarray(_AEROSOL_NODES_KM)
        smooth = exponential_root(nodes_km, joint.aerosol_terms_correlation_km)
        for power, (centre, spread) in enumerate(
            joint.aerosol_terms[: recipe.spectral.aerosol_degree]
        ):
            name = f"aerosol term {power + 1}"
            mean[name], usual[name] = zero, centre
            root[name] = spread * linear_weights(level_km, nodes_km) @ smooth

        nodes_km = jnp.asarray(_AIR_NODES_KM)
        mean[_AIR] = jnp.zeros_like(nodes_km)
        root[_AIR] = joint.air_sigma * exponential_root(nodes_km, joint.air_correlation_km)
        shares = linear_weights(paths.fine_km, nodes_km)
        kernel_cm[_AIR] = along_cm @ (paths.air_density_cm3[:, None] * shares)
        shared = SharedErrors.of(recipe, tables, occultation, paths)
        size = shared.grey_depth.shape[1]
        mean[SHARED], root[SHARED] = jnp.zeros(size), jnp.eye(size)
        mean[GREY], root[GREY] = zero, cholesky(grey_covariance + _LEAST_GREY_VARIANCE * unit)
        return cls(
            mean,
            root,
            kernel_cm,
            absorbers,
            usual,
            jnp.sqrt((root[AEROSOL] ** 2).sum(axis=1) + _LEAST_EXTINCTION_PER_CM**2),
            shared,
        )

    def mask(self, *names: str) -> np.ndarray:
        """One at the free coordinates of these elements."""
        return np.concatenate(
            [np.full(r.shape[1], float(n in names)) for n, r in self.root.items()]
        )

    def elements(self, free: Float[Array, " free"]) -> dict[str, Float[Array, " _"]]:
        ends = np.cumsum([root.shape[1] for root in self.root.values()])
        parts = zip(self.root.items(), jnp.split(free, ends[:-1]), strict=True)
        return {name: self.mean[name] + root @ part for (name, root), part in parts}

    def resized(
        self, free: Float[Array, " free"], covariance: Float[Array, "free free"]
    ) -> "JointState":
        """With the aerosol found. Where there is none, its colour then adds no noise."""
        own, root = np.flatnonzero(self.mask(AEROSOL)), self.root[AEROSOL]
        variance = ((root @ covariance[np.ix_(own, own)]) * root).sum(axis=1)
        square = self.elements(free)[AEROSOL] ** 2 + variance + _LEAST_EXTINCTION_PER_CM**2
        return self._replace(aerosol_size=jnp.sqrt(square))

    def columns(self, elements: dict[str, Float[Array, " _"]]) -> Float[Array, "ray unknown"]:
        """Of the absorbers, the aerosol polynomial, and the patterns of the shared errors."""
        kernel_cm, extinction = self.kernel_cm, elements[AEROSOL]
        air_cm2, *others = (self.shared.amplitudes @ elements[SHARED]).T
        return jnp.stack(
            [
                *(kernel_cm[name] @ elements[name] for name in self.absorbers),
                kernel_cm[AEROSOL] @ extinction
                + elements[GREY]
                + self.shared.grey_depth @ elements[SHARED],
                *(
                    kernel_cm[AEROSOL] @ (usual * extinction + self.aerosol_size * elements[name])
                    for name, usual in self.terms.items()
                ),
                kernel_cm[_AIR] @ elements[_AIR] + air_cm2,
                *others,
            ],
            axis=1,
        )
