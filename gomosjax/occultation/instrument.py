"""An occultation instrument. `models/gomos.toml` and `models/solar.toml` explain each key."""

from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Bool, Float

from gomosjax._base.errors import InputError
from gomosjax._base.settings import (
    Curve,
    on_host,
    require_bands,
    require_curve,
    require_within,
    settings_table,
)
from gomosjax.physics.line_shapes import Gaussian

GOMOS = "GOMOS"
_GOMOS_UNUSABLE_NM = (371.0, 387.0)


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

    sensor: str = on_host()
    source: Literal["star", "sun"] = on_host()
    field_of_view_km: float = on_host()
    channels: Curve
    """The centre and the width of each separate channel, in nm. A spectrometer has none."""
    satellite_altitude_km: float = on_host()
    exposure_s: float = on_host()
    slit_fwhm_nm: float = on_host()
    infrared_slit_fwhm_nm: float = on_host()
    wavelength_medium: Literal["vacuum", "air"] = on_host()
    add_stated_shift: bool = on_host()
    unusable_nm: tuple[float, ...] = on_host()
    ccds: tuple[tuple[float, float, int], ...] = on_host()
    blue_photometer_nm: tuple[float, float]
    red_photometer_nm: tuple[float, float]
    photometer_samples: int
    noise: Noise

    def __post_init__(self) -> None:
        require_within(
            self,
            field_of_view_km=(0, 4),
            slit_fwhm_nm=(0.15, 10),
            infrared_slit_fwhm_nm=(0.02, 1),
            photometer_samples=(4, 2000),
        )
        require_bands(self, "blue_photometer_nm", "red_photometer_nm")
        if len(self.unusable_nm) not in (0, 2):
            raise InputError("unusable_nm must have 2 entries, or none")
        if self.unusable_nm:
            require_bands(self, "unusable_nm")
        if self.channels:
            require_curve(self, "channels", 0.15, 20)
        if self.field_of_view_km and self.source != "sun":
            raise InputError('field_of_view_km needs source = "sun", for a star is a point')
        if not (self.sensor.strip() and self.sensor.isprintable() and len(self.sensor) <= 100):
            raise InputError("sensor must be a name of 1 to 100 characters")
        if self.is_gomos and (self.source != "star" or self.channels):
            raise InputError(
                "sensor is GOMOS, which sees stars and has no separate channels; name yours"
            )
        if not self.is_gomos and self.unusable_nm == _GOMOS_UNUSABLE_NM:
            raise InputError(
                f"unusable_nm is still GOMOS's; give that of {self.sensor}, or unusable_nm = []"
            )

    @property
    def is_gomos(self) -> bool:
        return self.sensor.upper() == GOMOS

    @property
    def line_shape(self) -> Gaussian:
        """Each separate channel keeps its own width nearly half way to its neighbours."""
        if len(self.channels) < 2:
            return Gaussian.of(self.channels or self.slit_fwhm_nm)
        centres_nm, widths_nm = np.transpose(self.channels)
        reach_nm = 0.45 * np.diff(centres_nm)
        ends_nm = np.c_[centres_nm[:-1] + reach_nm, centres_nm[1:] - reach_nm].ravel()
        return Gaussian.of(tuple(zip(ends_nm, np.repeat(widths_nm, 2)[1:-1], strict=True)))

    def is_unusable(self, pixel_nm: Float[np.ndarray, " pixel"]) -> Bool[np.ndarray, " pixel"]:
        first_nm, last_nm = self.unusable_nm or (np.inf, np.inf)
        return (pixel_nm >= first_nm) & (pixel_nm <= last_nm)

    @property
    def pixel_nm(self) -> Float[np.ndarray, " pixel"]:
        return np.concatenate([np.linspace(*ccd) for ccd in self.ccds])

    @property
    def photometer_nm(self) -> Float[np.ndarray, " 2"]:
        """The centres of the blue and the red band."""
        return np.mean([self.blue_photometer_nm, self.red_photometer_nm], axis=1)
