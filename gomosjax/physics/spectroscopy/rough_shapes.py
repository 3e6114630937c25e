"""Rough shapes of what the embedded cross sections lack. They are patterns to fit, not tables."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

O2_SHARE = 0.2095
WARM_K, COLD_K = 295.0, 223.0

# Centre in nm, full width at half maximum in nm, and peak in 1e-46 cm5.
_O4_BANDS = np.array(
    [
        [343.6, 4.2, 1.0],
        [360.8, 4.8, 4.2],
        [380.2, 4.4, 2.4],
        [446.7, 5.6, 0.55],
        [477.2, 6.0, 6.5],
        [532.2, 10.0, 1.0],
        [577.2, 11.6, 11.0],
        [630.0, 13.8, 7.2],
    ]
)
# Wavelength in nm, and the share of ozone's cross section that is lost from WARM_K to COLD_K. These
# are round figures between the results of Bogumil et al. (2003) and Serdyuchenko et al. (2014).
_COLD_LOSS = np.array(
    [
        [344.5, 0.0], [345.5, 0.5], [360.0, 0.67], [375.0, 0.78], [400.0, 0.26], [420.0, 0.1],
        [440.0, 0.04], [480.0, 0.025], [520.0, 0.01], [600.0, 0.0], [640.0, 0.01], [690.0, 0.04],
    ]
)  # fmt: skip


def rough_o4_cm5(wavelength_nm: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
    """The collision pair O2-O2, as one Gaussian for each band."""
    centre_nm, width_nm, peak = _O4_BANDS.T
    apart = (wavelength_nm[None, :] - centre_nm[:, None]) / width_nm[:, None]
    return 1e-46 * peak @ jnp.exp2(-4 * apart**2)


def cold_ozone_loss(wavelength_nm: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
    """Beyond 345 nm, where the embedded table has room temperature only."""
    return jnp.interp(wavelength_nm, *_COLD_LOSS.T)
