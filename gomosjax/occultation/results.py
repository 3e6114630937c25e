"""The diagnostics in the `Result` of one occultation, on padded levels."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float


class TripletEffect(NamedTuple):
    share: Float[Array, " ray"]
    bias_cm3: Float[Array, " ray"]
    """What the triplet adds to the ozone profile if aerosol extinction goes as 1 / wavelength."""


class Diagnostics(NamedTuple):
    """Unknowns are the absorbers, then the aerosol polynomial."""

    columns: Float[Array, "ray unknown"]
    column_variance: Float[Array, "ray unknown"]
    reduced_chi_square: Float[Array, " ray"]
    fitted: Float[Array, "ray pixel"]
    triplet: TripletEffect | None = None
    scintillation_corrected: Bool[Array, " ray"] | None = None
    obliquity_deg: Float[Array, ""] | None = None
