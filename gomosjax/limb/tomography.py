"""Ozone along an orbit from all its images at once (Ozone CCI ATBD, 4.2.3).

The state x is a profile of factors on the prior at each image. With the Jacobian K of all images
over their noise, the precision P of a profile's prior, and the second differences D along the
orbit, each Gauss-Newton step dx solves

    M dx = K' (y - F(x)) - (P + D'D) x,    M = K'K + P + D'D.

An image sees only the profiles of its neighbours, so only that block of K is kept, and M is never
formed: conjugate gradients need just its products. They also give the kernel M^-1 K'K for a change
that is the same all along the orbit, and the errors, as the spread of M^-1 (K'e + r) over random
noise e and random departures r of the covariance P + D'D.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gomosjax._base.precision import require_float64
from gomosjax._base.xla_hints import map_used
from gomosjax.limb.aerosol import (
    aerosol_factor,
    first_aerosol,
    fit_aerosol,
)
from gomosjax.limb.inputs import Image, Projection
from gomosjax.limb.optics import LEVEL_KM, Optics, gas_factors, to_levels
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.results import Diagnostics, ozone_density, reduced_chi_square
from gomosjax.limb.weighting_functions import Across, linearise, log_radiance
from gomosjax.oe.linalg import cholesky, solve_positive
from gomosjax.oe.retrieved import Result, Retrieved

REACH = 6
"""The neighbours on either side that an image sees."""
_ACCURACY, _MOST_STEPS, _SAMPLED_IMAGES = 1e-5, 400, 8
_LARGEST_STEP, _SETTLED = 0.6, 0.3  # a share of the prior; and sigmas
_UNKNOWNS = 2  # each image's Angstrom exponent and albedo, which one wavelength leaves open
Columns = Float[Array, "image level case"]


class Orbit(NamedTuple):
    """Padding comes last."""

    images: Image
    used: Bool[ArrayLike, " image"]
    neighbours: Int[ArrayLike, "image column"]
    hats: Float[ArrayLike, "image point column"]


class Blocks(NamedTuple):
    jacobian: Float[Array, "image direction column level"]
    misfit: Float[Array, "image direction"]


def _of_aerosol_alone(optics: Optics) -> Optics:
    return optics._replace(
        gases_per_km=jnp.zeros_like(optics.gases_per_km),
        rayleigh_per_km=jnp.zeros_like(optics.rayleigh_per_km),
    )


def _marginalised(rows: Array, unknown: Float[Array, "direction unknown"]) -> Array:
    """What is left of the rows once unknowns of unit variance are fitted, then their priors."""
    design = jnp.vstack([unknown, jnp.eye(unknown.shape[1])])
    fitted = solve_positive(design.T @ design, unknown.T @ rows)
    return jnp.pad(rows, ((0, unknown.shape[1]), (0, 0))) - design @ fitted


def blocks_of(recipe: LimbRecipe, orbit: Orbit, state: Array, aerosol: Array) -> Blocks:
    spread, prior = to_levels(recipe.state_km), jnp.asarray(orbit.images.ozone_cm3)
    ratios = prior[orbit.neighbours] / prior[:, None]
    factors = ratios * (1 + state @ spread.T)[orbit.neighbours]

    def of_image(image: Image, hats: Array, ratio: Array, factor: Array, aerosol: Array) -> Blocks:
        paths, ozone_per_km = image.view.trace(), jnp.asarray(image.optics.gases_per_km)[0]
        gases = gas_factors(image.optics, factor[REACH])
        light = image.optics.light(paths, gases, aerosol_factor(aerosol))
        model = linearise(
            image.view,
            paths,
            light,
            aerosol[0],
            Across(hats, factor - factor[REACH, None], ozone_per_km),
        )
        assert model.across is not None and recipe.tomography
        everywhere = (model.absorption * ozone_per_km[None]).swapaxes(1, 2)
        rows = model.across.at[:, :, REACH].add(everywhere - model.across.sum(axis=2))
        rows = ((rows * ratio[None, None]) @ spread).reshape(*model.value.shape, -1)
        tilt = jnp.log(jnp.asarray(image.optics.nm) / recipe.aerosol.wavelength_nm)
        tilted = image.optics._replace(aerosol_per_km=image.optics.aerosol_per_km * tilt[None])
        by_tilt = jax.jvp(
            lambda light: log_radiance(image.view, paths, light, aerosol[0]),
            (light,),
            (_of_aerosol_alone(tilted).light(paths, gases, aerosol_factor(aerosol)),),
        )[1]
        misfit = image.measured.log_radiance - model.value
        project = Projection.of(recipe, image.measured)
        rows, unknown = (
            project(jnp.dstack(columns)) for columns in ([rows, misfit], [by_tilt, model.albedo])
        )
        albedo_sigma = jnp.where(
            image.normalised, recipe.albedo.unknown_sigma, recipe.albedo.change_sigma
        )
        rows = _marginalised(
            rows, unknown * jnp.array([[recipe.tomography.angstrom_sigma, albedo_sigma]])
        )
        # An image that cannot be modelled must not spoil the others.
        rows = jnp.where(jnp.isfinite(rows).all(), rows, 0.0)
        return Blocks(rows[:, :-1].reshape(len(rows), len(factor), -1), rows[:, -1])

    blocks = map_used(
        of_image, jnp.asarray(orbit.used), orbit.images, orbit.hats, ratios, factors, aerosol
    )
    return jax.tree.map(
        lambda x: jnp.where(jnp.expand_dims(orbit.used, range(1, x.ndim)), x, 0.0), blocks
    )


class _System(NamedTuple):
    """The normal equations of the whole orbit, as products with its parts."""

    orbit: Orbit
    jacobian: Float[Array, "image direction column level"]
    precision: Float[Array, "level level"]
    """Of each profile's prior."""
    second_differences: Float[Array, "inner image"]
    """Along the orbit, over their sigma."""

    def forward(self, x: Columns) -> Array:
        return jnp.einsum("idcl,iclk->idk", self.jacobian, x[self.orbit.neighbours])

    def backward(self, y: Array) -> Columns:
        parts = jnp.einsum("idcl,idk->iclk", self.jacobian, y)
        return jnp.zeros_like(parts[:, 0]).at[self.orbit.neighbours].add(parts)

    def penalty(self, x: Columns) -> Columns:
        return self.precision @ x + jnp.tensordot(
            self.second_differences.T @ self.second_differences, x, 1
        )

    def solve(self, right: Columns) -> tuple[Columns, Array]:
        """With whether it succeeded. An endless, even orbit is the preconditioner."""
        used = jnp.asarray(self.orbit.used)
        count, index = used.sum(), jnp.arange(used.size)
        wave = np.pi * index / count
        cosines = jnp.cos(jnp.outer(wave, index + 0.5)) * jnp.outer(used, used)
        cosines *= jnp.sqrt(jnp.where(index == 0, 1, 2) / count)[:, None]
        sample = self.jacobian[
            (count * (np.arange(_SAMPLED_IMAGES) + 0.5) / _SAMPLED_IMAGES).astype(int)
        ]
        products = jnp.einsum("idcl,idem->celm", sample, sample) / _SAMPLED_IMAGES
        lag = np.subtract.outer(*[np.arange(len(products))] * 2)
        by_wave = jnp.tensordot(jnp.cos(wave[:, None, None] * lag[None]), products)
        unit, roughness = (
            jnp.eye(right.shape[1]),
            ((cosines @ self.second_differences.T) ** 2).sum(axis=1),
        )
        inverses = jax.lax.map(
            lambda m: solve_positive(m[0] + self.precision + m[1] * unit, unit),
            (by_wave, roughness),
        )

        def normal(x: Columns) -> Columns:
            return self.backward(self.forward(x)) + self.penalty(x)

        def guess(x: Columns) -> Columns:
            return jnp.tensordot(cosines.T, inverses @ jnp.tensordot(cosines, x, 1), 1)

        right *= used[:, None, None]
        size = jnp.sqrt((right**2).sum(axis=(0, 1), keepdims=True)) + 1e-300
        found = cg(normal, right / size, tol=_ACCURACY, maxiter=_MOST_STEPS, M=guess)[0]
        left = jnp.sqrt(((normal(found) - right / size) ** 2).sum(axis=(0, 1)))
        return found * size, left.max() < 100 * _ACCURACY


@jax.jit
def retrieve_orbit(recipe: LimbRecipe, _: None, orbit: Orbit) -> Result:
    """A fixed number of Gauss-Newton steps in each pass, as at USask."""
    require_float64()
    settings, used, levels = recipe.tomography, jnp.asarray(orbit.used), recipe.state_km.size
    assert settings
    precision = recipe.precision()
    second_differences = (
        jnp.diff(jnp.eye(used.size), 2, axis=0) / settings.horizontal_sigma * used[2:, None]
    )

    def new_aerosol(state: Array, aerosol: Array) -> Array:
        def fit(image: Image, own: Array, start: Array) -> Array:
            return fit_aerosol(
                recipe, image, image.view.trace(), 1 + to_levels(recipe.state_km) @ own, start
            ).state

        return map_used(fit, used, orbit.images, state, aerosol)

    def step(known: tuple, number: Array) -> tuple[tuple, None]:
        state, aerosol, *_ = known
        aerosol = jax.lax.cond(
            number % settings.iterations == 0, new_aerosol, lambda _, a: a, state, aerosol
        )
        blocks = blocks_of(recipe, orbit, state, aerosol)
        system = _System(orbit, blocks.jacobian, precision, second_differences)
        move, _ = system.solve(
            system.backward(blocks.misfit[..., None]) - system.penalty(state[..., None])
        )
        left = blocks.misfit - system.forward(move)[..., 0]
        state += jnp.clip(move[..., 0], -_LARGEST_STEP, _LARGEST_STEP)
        return (state, aerosol, move[..., 0], blocks._replace(misfit=left)), None

    state, aerosol = jnp.zeros((used.size, levels)), jnp.tile(first_aerosol(recipe), (used.size, 1))
    directions = jnp.shape(orbit.images.measured.basis)[-1] + _UNKNOWNS
    blank = Blocks(
        jnp.zeros((used.size, directions, 2 * REACH + 1, levels)),
        jnp.zeros((used.size, directions)),
    )
    steps = jnp.arange(recipe.ozone.passes * settings.iterations)
    (state, aerosol, move, blocks), _ = jax.lax.scan(step, (state, aerosol, state, blank), steps)

    system, keys = (
        _System(orbit, blocks.jacobian, precision, second_differences),
        jax.random.split(jax.random.key(0), 3),
    )
    noise, vertical, horizontal = (
        jax.random.rademacher(key, (*shape, settings.draws), float)
        for key, shape in zip(
            keys, (blocks.misfit.shape, state.shape, (len(second_differences), levels)), strict=True
        )
    )
    of_prior = cholesky(precision) @ vertical + jnp.tensordot(second_differences.T, horizontal, 1)
    of_unknowns = noise * (np.arange(directions) >= directions - _UNKNOWNS)[None, :, None]
    noise, of_prior = noise - of_unknowns, of_prior + system.backward(of_unknowns)
    even = jnp.broadcast_to(jnp.eye(levels), (used.size, levels, levels))
    rights = system.backward(jnp.dstack([system.forward(even), noise])), of_prior
    found, solved = system.solve(jnp.dstack(rights))
    kernel, by_noise, by_prior = jnp.split(found, [levels, levels + settings.draws], axis=2)
    variance = (by_noise**2 + by_prior**2).mean(axis=2)
    settled = (
        solved
        & ((move**2 / variance).mean(axis=1) < _SETTLED**2)
        & blocks.jacobian.any(axis=(1, 2, 3))
    )
    chi_square = (blocks.misfit**2).sum(axis=1)
    reduced = jax.vmap(reduced_chi_square)(
        orbit.images, chi_square, jnp.trace(kernel, axis1=1, axis2=2)
    )
    factors = Retrieved(
        1 + state, variance, by_noise @ by_noise.swapaxes(1, 2) / settings.draws, kernel
    )
    unchanged = jnp.zeros((used.size, LEVEL_KM.size))
    return Result(
        retrieved={"O3": jax.vmap(partial(ozone_density, recipe))(orbit.images, factors, reduced)},
        converged=settled,
        cost=chi_square + (state * system.penalty(state[..., None])[..., 0]).sum(axis=1),
        iterations=jnp.full(used.size, steps.size),
        diagnostics=Diagnostics(
            chi_square=reduced,
            albedo=aerosol[:, 0],
            aerosol=jax.vmap(aerosol_factor)(aerosol),
            air=1 + unchanged,
            air_sigma=unchanged,
            warming_k=unchanged,
        ),
    )
