"""What `models/gomos.toml` says of an occultation instrument."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from gomosjax._base.settings import Curve, on_host, require_bands, require_within, settings_table


@settings_table
class Noise:
    electrons_at_magnitude_0: float
    relative_response: Curve
    infrared_response: Curve
    read_noise_electrons: float
    reference_spectra: int
    photometer_electrons_at_magnitude_0: float
    photometer_read_noise_electrons: float
    pointing_urad: float


@settings_table
class Instrument:
    default_parent: ClassVar[str] = "gomos"

    satellite_altitude_km: float = on_host()
    exposure_s: float = on_host()
    slit_fwhm_nm: float = on_host()
    infrared_slit_fwhm_nm: float = on_host()
    unusable_nm: tuple[float, float] = on_host()
    ccds: tuple[tuple[float, float, int], ...] = on_host()
    blue_photometer_nm: tuple[float, float]
    red_photometer_nm: tuple[float, float]
    photometer_samples: int
    noise: Noise

    def __post_init__(self) -> None:
        require_within(
            self,
            slit_fwhm_nm=(0.15, 10),
            infrared_slit_fwhm_nm=(0.02, 1),
            photometer_samples=(4, 2000),
        )
        require_bands(self, "unusable_nm", "blue_photometer_nm", "red_photometer_nm")

    @property
    def pixel_nm(self) -> Float[np.ndarray, " pixel"]:
        return np.concatenate([np.linspace(*ccd) for ccd in self.ccds])

    @property
    def photometer_nm(self) -> Float[np.ndarray, " 2"]:
        """The centres of the blue and the red band."""
        return np.mean([self.blue_photometer_nm, self.red_photometer_nm], axis=1)
