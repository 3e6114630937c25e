"""The radiance at the top of the atmosphere.

It is the sum of single scattering, with the whole phase matrix (`single.py`), and of multiple
scattering by discrete ordinates (`doubling.py`, or `rayleigh_ordinates.py` for air alone).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.arrays import without_masks
from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64
from gomosjax._base.settings import require_within
from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles, Sphericity, trace
from gomosjax.physics.scattering.columns import Column, Factored, each_wavelength
from gomosjax.physics.scattering.doubling import MultipleScattering, multiple_scattering
from gomosjax.physics.scattering.medium import Layers, Optical, Surface, combine
from gomosjax.physics.scattering.rayleigh_modes import ClearAir
from gomosjax.physics.scattering.rayleigh_ordinates import clear_air_scattering
from gomosjax.physics.scattering.single import SingleScattering, single_scattering

_SINGLE_BLOCK, _MULTIPLE_BLOCK = 252, 60  # wavelengths; a power of two would thrash the cache
_MOST_GAIN = 0.1  # negative optical depth of a layer
_HIGHEST_KM = 1000.0  # higher boundaries were given in metres
_ROUNDING_DEPTH = 1e-6  # an empty layer's optical depth may be this far below zero


@dataclass(frozen=True)
class Solver:
    """How to solve for the radiance.

    Attributes:
        streams: An even number from 2 to 64, for both hemispheres together.
        polarised: Whether to carry Q and U, which change the intensity by several per cent.
        sphericity: `spherical` curves the sunlight's path, and for single scattering the line of
            sight too. `pseudo-spherical` curves the first alone.
        merged_layers: Multiple scattering takes this many layers as one. A cloud must then lie
            on a multiple of it.
        thickest: The largest optical depth of such a layer; a smaller one is a little faster.
            It also sets the largest slant depth that a direct beam may meet in one layer: at least
            55 times as much in air alone, and at least 1500 with aerosols or 2 streams.
    """

    streams: int = 6
    polarised: bool = True
    sphericity: Sphericity = "spherical"
    merged_layers: int = 1
    thickest: float = 1e4

    def __post_init__(self) -> None:
        require_within(self, streams=(2, 64), merged_layers=(1, 64), thickest=(1, 1e6))
        if self.streams % 2:
            raise InputError("streams must be even")
        if self.sphericity not in get_args(Sphericity):
            raise InputError(f"sphericity must be {' or '.join(get_args(Sphericity))}")


def _merge(optical: Optical, count: int) -> Optical:
    def merge(depth: Array) -> Array:
        return depth.reshape(*depth.shape[:-2], -1, count, depth.shape[-1]).sum(axis=-2)

    if len(optical.extinction) % count:
        raise InputError(f"{len(optical.extinction)} layers cannot be merged in groups of {count}")
    return optical._replace(
        extinction=merge(optical.extinction), scattering=merge(optical.scattering)
    )


def without_endless_gain(depth: Array) -> Array:
    """An estimate may be negative. Where that would amplify light without end, none arrives."""
    gain = jnp.where(depth < 0, depth / _MOST_GAIN, 0.0)
    return depth * jax.lax.rsqrt(1 + gain**2)


def _with_gas(optical: Optical, depth: Array | None) -> Optical:
    if depth is None:
        return optical
    return optical._replace(extinction=optical.extinction + without_endless_gain(depth))


def _single(spectral: tuple[Optical, Array | None], setup: SingleScattering) -> Array:
    return single_scattering(_with_gas(*spectral), setup)


@eqx.filter_jit
def _solve(
    scene: tuple[Layers, Surface, Angles],
    solver: Solver,
    acceleration: Acceleration | None,
    stokes: int,
    gas: Factored | None = None,
) -> Float[Array, "stokes wavelength"]:
    layers, surface, angles = scene
    optical, whole, kept = combine(layers, surface, solver.streams)
    boundary_km, merged = as_float64(layers.boundary_km), solver.merged_layers
    floors = surface.floors
    beams = trace(boundary_km, angles, solver.sphericity)
    once = SingleScattering.of(whole, angles, beams, floors, stokes)
    single = each_wavelength((optical, gas), once, function=_single, block=_SINGLE_BLOCK)

    if acceleration:
        optical = acceleration.sample(optical)
        gas = gas and gas._replace(spectra=gas.spectra[:, acceleration.nodes])
    coarse = _merge(_with_gas(optical, gas and gas.product()), merged)
    flat = solver.sphericity == "plane-parallel"
    beams = trace(boundary_km[::merged], angles, solver.sphericity if flat else "pseudo-spherical")
    settings: Any = {
        "streams": solver.streams,
        "polarised": solver.polarised,
        "thickest": solver.thickest,
    }
    solve: Column
    make_setup: Callable[..., Any]
    if layers.aerosols or solver.streams == 2:
        solve, make_setup = multiple_scattering, partial(MultipleScattering.of, kept)
    else:
        solve, make_setup = clear_air_scattering, ClearAir.of
    setup = make_setup(angles, beams, floors // merged, stokes=stokes, **settings)
    multiple = each_wavelength(coarse, setup, function=solve, block=_MULTIPLE_BLOCK)
    too_thick = coarse.extinction.max(axis=0) > 1.01 * solver.thickest
    too_thick |= beams.steepest_layer(coarse.extinction) > setup.most_slant_depth
    multiple *= jnp.where(too_thick, jnp.nan, 1.0)[None]
    total = acceleration.spread(single, multiple) if acceleration else single + multiple

    zenith_deg = jnp.stack(angles[:2])
    valid = ((zenith_deg >= 0) & (zenith_deg < 90)).all() & (jnp.diff(boundary_km) >= 0).all()
    valid &= ((floors >= 0) & (floors < boundary_km.size) & (floors % merged == 0)).all()
    if not flat:
        valid &= jnp.abs(boundary_km).max() <= _HIGHEST_KM
    valid &= as_float64(layers.rayleigh).min(axis=0) > -_ROUNDING_DEPTH
    return total * jnp.where(valid, 1.0, jnp.nan)[None]


def _arrays(*inputs: tuple) -> Any:
    """Numbers and lists as arrays, so that a new value needs no new compilation."""
    return jax.tree.map(
        jnp.asarray, without_masks(inputs), is_leaf=lambda leaf: isinstance(leaf, list)
    )


def radiance(
    layers: Layers,
    surface: Surface,
    angles: Angles,
    solver: Solver = Solver(),
    acceleration: Acceleration | None = None,
) -> Float[Array, " wavelength"]:
    """The upward intensity at the top, in 1/sr, for a unit irradiance normal to the beam.

    It can be differentiated in every number of `layers`, `surface` and `angles`. It is NaN at
    night, and where a limit that they or `solver` state is broken. A fit may pass through negative
    absorption and albedos outside 0 to 1, so these are taken as they are; but the result is NaN for
    an albedo so far above 1 that the reflections between the surface and the air diverge.

    With an `acceleration`, the multiple scattering is solved at a few wavelengths only. Derivatives
    then hold for changes whose spectrum is smooth or that of the absorption it was planned for,
    and not for the bands of another gas or for a change at one wavelength.
    """
    return _solve(_arrays(layers, surface, angles), solver, acceleration, 1)[0]


def radiance_with_gas(
    gas: Factored,
    scene: tuple[Layers, Surface, Angles],
    solver: Solver,
    acceleration: Acceleration | None,
) -> Float[Array, " wavelength"]:
    """`radiance` with the optical depth of a gas added, in a form whose Jacobian costs less."""
    return _solve(_arrays(*scene), solver, acceleration, 1, gas)[0]


def stokes(
    layers: Layers,
    surface: Surface,
    angles: Angles,
    solver: Solver = Solver(),
    acceleration: Acceleration | None = None,
) -> Float[Array, "3 wavelength"]:
    """Like `radiance`, but I, Q and U, referred to the meridian plane of the line of sight.

    The signs are those of Natraj, Li and Yung (2009): Q is the part across that plane less the part
    in it. U is the part along a + b less that along a - b, where the unit vectors a and b, across
    the line of sight, point to a larger viewing zenith angle and a larger relative azimuth.
    """
    if not solver.polarised:
        raise InputError("Q and U need a solver with polarised=True")
    return _solve(_arrays(layers, surface, angles), solver, acceleration, 3)
