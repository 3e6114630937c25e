"""The layers and the surface, as a user gives them and as the solver takes them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64
from gomosjax.physics.scattering.phase import ISOTROPIC, RAYLEIGH_ANISOTROPY, truncate

MOST_DEGREES = 512


class Aerosol(NamedTuple):
    """Particles of one phase matrix. For one that varies, give several and share out the depth.

    Attributes:
        scattering: Optical depth. What the particles absorb belongs in `Layers.absorption`.
        expansion: The Legendre coefficients of the phase function, the first of them 1; for
            Henyey-Greenstein they are (2 l + 1) g^l. Such particles depolarise all that they
            scatter. For a phase matrix, give the columns alpha1, alpha2, alpha3 and beta1,
            signed so that the beta1 of air is positive; VLIDORT's has the other sign.
    """

    scattering: Float[ArrayLike, "layer wavelength"]
    expansion: Float[ArrayLike, " degree *column"]


class Layers(NamedTuple):
    """Homogeneous layers, from the ground up.

    Attributes:
        boundary_km: Altitudes up to 1000 km, which must not decrease.
        absorption: Optical depth.
        rayleigh: Optical depth of scattering by air, which must not be negative.
        depolarisation: The depolarisation ratio of air; about 0.03.
        aerosols: Other scatterers.
    """

    boundary_km: Float[ArrayLike, " boundary"]
    absorption: Float[ArrayLike, "layer wavelength"]
    rayleigh: Float[ArrayLike, "layer wavelength"]
    depolarisation: Float[ArrayLike, " *wavelength"] = 0.0
    aerosols: tuple[Aerosol, ...] = ()


class Cloud(NamedTuple):
    """An opaque Lambertian cloud over part of the scene.

    Attributes:
        fraction: The weight of the cloudy radiance.
        boundary: The index in `Layers.boundary_km` of its top.
        albedo: One value, or one for each wavelength.
    """

    fraction: Float[ArrayLike, ""]
    boundary: Int[ArrayLike, ""]
    albedo: Float[ArrayLike, " *wavelength"] = 0.8


class Surface(NamedTuple):
    """Lambertian ground, of one albedo or one for each wavelength, and perhaps a cloud."""

    albedo: Float[ArrayLike, " *wavelength"]
    cloud: Cloud | None = None

    @property
    def floors(self) -> Int[Array, " floor"]:
        """The boundaries of the ground and of any cloud."""
        return jnp.array([0, self.cloud.boundary] if self.cloud else [0])


class Optical(NamedTuple):
    """All that depends on wavelength."""

    extinction: Float[Array, "layer wavelength"]
    """Without the aerosols' forward peaks."""
    scattering: Float[Array, "term layer wavelength"]
    """The weight of each expansion."""
    albedo: Float[Array, "floor wavelength"]
    share: Float[Array, "floor wavelength"]
    """Of the scene that the ground and any cloud fill."""


def _shaped(values: ArrayLike, name: str, *shapes: tuple[int, ...]) -> Array:
    array = as_float64(values)
    if array.shape not in shapes:
        raise InputError(f"{name} has shape {array.shape}, not {' or '.join(map(str, shapes))}")
    return jnp.broadcast_to(array, shapes[0])


def _expansion(aerosol: Aerosol) -> Float[Array, "degree 4"]:
    given = as_float64(aerosol.expansion)
    if given.ndim not in (1, 2) or given.shape[1:] not in ((), (4,)) or not given.size:
        raise InputError(f"an aerosol's expansion has shape {given.shape}, not (n,) or (n, 4)")
    if len(given) > MOST_DEGREES:
        raise InputError(
            f"an aerosol's expansion has {len(given)} terms; the limit is {MOST_DEGREES}"
        )
    return given if given.ndim == 2 else jnp.pad(given[:, None], ((0, 0), (0, 3)))


def _stack(expansions: list[Array]) -> Float[Array, "term degree 4"]:
    count = max(map(len, expansions))
    return jnp.stack([jnp.pad(one, ((0, count - len(one)), (0, 0))) for one in expansions])


def combine(
    layers: Layers, surface: Surface, streams: int
) -> tuple[Optical, Float[Array, "term degree 4"], Float[Array, "term kept 4"]]:
    """The optical properties, with the whole expansions and those that the streams resolve."""
    absorption, count = as_float64(layers.absorption), jnp.size(layers.boundary_km) - 1
    shape = absorption.shape
    if jnp.ndim(layers.boundary_km) != 1 or absorption.ndim != 2 or shape[0] != count or 0 in shape:
        raise InputError(
            f"absorption has shape {shape}, not (layer, wavelength) with one layer fewer than "
            f"boundary_km, of shape {jnp.shape(layers.boundary_km)}"
        )
    rayleigh = _shaped(layers.rayleigh, "rayleigh", shape)
    ratio = _shaped(layers.depolarisation, "depolarisation", shape[1:], ())[None, :]
    extinction, scattering = absorption + rayleigh, [rayleigh, rayleigh * (1 - ratio) / (2 + ratio)]
    whole = [jnp.asarray(ISOTROPIC), jnp.asarray(RAYLEIGH_ANISOTROPY)]
    kept = [expansion[:streams] for expansion in whole]
    for aerosol in layers.aerosols:
        scattering.append(_shaped(aerosol.scattering, "an aerosol's scattering", shape))
        whole.append(_expansion(aerosol))
        resolved, forward = truncate(whole[-1], streams)
        kept.append(resolved)
        extinction += (1 - forward) * scattering[-1]
    albedo, share = [_shaped(surface.albedo, "albedo", shape[1:], ())], [jnp.ones(shape[1])]
    if surface.cloud:
        albedo.append(_shaped(surface.cloud.albedo, "the cloud's albedo", shape[1:], ()))
        cloudy = _shaped(surface.cloud.fraction, "the cloud's fraction", ()) * share[0]
        share = [1 - cloudy, cloudy]
    optical = Optical(extinction, *map(jnp.stack, (scattering, albedo, share)))
    return optical, _stack(whole), _stack(kept)
