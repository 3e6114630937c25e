"""A nadir spectrometer: what `models/gome2.toml` says of it, and what its pixels see."""

import math
from dataclasses import dataclass
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.errors import InputError
from gomosjax._base.presets import (
    Curve,
    build,
    find_preset,
    read_preset,
    require_curve,
    require_within,
)
from gomosjax.physics.line_shapes import Slit
from gomosjax.physics.spectroscopy.sun import solar_spectrum

MOST_SHIFT_NM = 0.15
_LEAST_STEPS_IN_SLIT = 2.5


@dataclass(frozen=True)
class Spectrometer:
    product_prefixes: tuple[str, ...]
    slit_fwhm_nm: Curve
    channel_joins_nm: tuple[float, ...] | None
    relative_noise: Curve
    noise_floor: float
    angles_at_km: float
    azimuth_points_to_sensor: bool | None
    normalised_to_1_au: bool
    coadding: tuple[int, int]

    def __post_init__(self) -> None:
        require_curve(self, "slit_fwhm_nm", 0.05, 3)
        require_curve(self, "relative_noise", 1e-6, 10)
        require_within(self, noise_floor=(0, 1), angles_at_km=(0, 2000))
        if not all(1 <= count <= 64 for count in self.coadding):
            raise InputError("coadding must be two counts from 1 to 64")


def load_spectrometer(name: str, beside: Path = Path()) -> Spectrometer:
    path = find_preset("models", name, beside)
    return build(Spectrometer, read_preset("models", path, "gome2"), path)


class Detector(eqx.Module):
    """An even grid that covers a window, the Sun on it, and the slit."""

    wavelength_nm: Float[Array, " grid"]
    sun: Float[Array, " grid"]
    slit: Slit
    taps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, range_nm: tuple[float, float], step_nm: float, slit: Slit, margin_nm: float = 0.0
    ) -> "Detector":
        if (
            width_nm := slit.fwhm_nm(np.linspace(*range_nm)).min()
        ) < _LEAST_STEPS_IN_SLIT * step_nm:
            raise InputError(
                f"a slit of {width_nm:.2f} nm needs a recipe whose step_nm is at most "
                f"{width_nm / _LEAST_STEPS_IN_SLIT:.3f}, not {step_nm:g}"
            )
        reach = math.ceil((slit.reach_nm + MOST_SHIFT_NM) / step_nm)
        beyond = reach + 1 + math.ceil(margin_nm / step_nm)
        steps = np.arange(-beyond, round(np.ptp(range_nm) / step_nm) + beyond + 1)
        grid_nm = range_nm[0] + step_nm * steps
        sun = solar_spectrum().binned(grid_nm)[0]
        arrays = Slit._make(map(jnp.asarray, slit))
        return cls(jnp.asarray(grid_nm), jnp.asarray(sun), arrays, 2 * reach + 1)

    def observe(
        self,
        spectrum: Float[Array, " grid"],
        pixel_nm: Float[Array, " pixel"],
        shift_nm: Float[ArrayLike, ""] = 0.0,
    ) -> Float[Array, " pixel"]:
        """The mean over the slit of pixels that are truly at `pixel_nm + shift_nm`."""
        first_nm, second_nm = self.wavelength_nm[:2]
        nearest = jnp.round((pixel_nm - first_nm) / (second_nm - first_nm)).astype(int)
        taps = nearest[:, None] + jnp.arange(self.taps)[None, :] - self.taps // 2
        weights = self.slit.at(pixel_nm, self.wavelength_nm[taps] - (pixel_nm + shift_nm)[:, None])
        return (weights * spectrum[taps]).sum(axis=1) / weights.sum(axis=1)
