"""Transmission through spectral lines that the slit does not resolve.

The lines saturate, so the exponential is taken on a grid that resolves them. Only then is the
spectrum blurred.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax.lines.lookup_table import LineTable
from gomosjax.lines.voigt import LineList, doppler_width_per_cm
from gomosjax.physics.line_shapes import Gaussian, convolved

NM_PER_CM = 1e7
MARGIN_NM = 1.0
"""Beyond a band, for the slit and for wavelength shifts."""
_BIN_POINTS = 32
_COLD_K = 200.0
_STEPS_PER_DOPPLER_WIDTH = 2.0
_LEAST_BINS_PER_SLIT = 8

# Sharing a bin's points among three nodes like this keeps the place and the width of its lines.
_OFFSETS = (np.arange(_BIN_POINTS) + 0.5) / _BIN_POINTS - 0.5
_SHARES = (
    np.stack([_OFFSETS * (_OFFSETS - 1) / 2, 1 - _OFFSETS**2, _OFFSETS * (_OFFSETS + 1) / 2], 1)
    / _BIN_POINTS
)


def resolving_grid_per_cm(
    lines: LineList, range_nm: tuple[float, float], slit_fwhm_nm: float
) -> Float[np.ndarray, " point"]:
    """Increasing wavenumbers, evenly spaced in wavelength."""
    relative = float(np.min(doppler_width_per_cm(lines, _COLD_K) / lines.wavenumber_per_cm))
    bin_nm = _BIN_POINTS * relative * range_nm[0] / _STEPS_PER_DOPPLER_WIDTH
    bin_nm = min(bin_nm, slit_fwhm_nm / _LEAST_BINS_PER_SLIT)
    reach_nm = MARGIN_NM + 3 * slit_fwhm_nm
    bins = int(np.ceil((np.ptp(range_nm) + 2 * reach_nm) / bin_nm))
    steps = np.arange(bins * _BIN_POINTS) / _BIN_POINTS
    return NM_PER_CM / (range_nm[1] + reach_nm - bin_nm * steps)


class LineOptics(NamedTuple):
    """A table on a `resolving_grid_per_cm`, and a slit. Make it with `of`."""

    table: LineTable
    slit: Float[Array, " tap"]
    wavelength_nm: Float[Array, " wavelength"]
    """Of what `blurred` gives."""

    @classmethod
    def of(cls, table: LineTable, slit_fwhm_nm: float) -> "LineOptics":
        fine_nm = NM_PER_CM / np.asarray(table.wavenumber_per_cm)
        bin_nm = fine_nm.reshape(-1, _BIN_POINTS).mean(axis=1)[::-1]
        slit = Gaussian.of(slit_fwhm_nm).weights(bin_nm[1] - bin_nm[0])
        reach = slit.size // 2 + 1
        return cls(table, jnp.asarray(slit), jnp.asarray(bin_nm[reach:-reach]))

    def blurred(
        self, columns_cm2: Float[Array, "ray instant node"], instant_shares: np.ndarray
    ) -> Float[Array, "ray wavelength"]:
        """The transmission of each exposure, given its columns at each node of the table."""
        rays, instants, nodes = columns_cm2.shape
        resolved = jnp.exp(-columns_cm2.reshape(-1, nodes) @ self.table.values_cm2)
        parts = (resolved.reshape(-1, _BIN_POINTS) @ _SHARES).reshape(rays, instants, -1, 3)
        binned = parts[..., 2:, 0] + parts[..., 1:-1, 1] + parts[..., :-2, 2]
        mean = jnp.tensordot(instant_shares, binned, (0, 1))[:, ::-1]
        return convolved(mean, self.slit)
