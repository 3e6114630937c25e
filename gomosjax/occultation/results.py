"""The diagnostics in the `Result` of one occultation, on padded levels."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float


class TripletEffect(NamedTuple):
    share: Float[Array, " ray"]
    bias_cm3: Float[Array, " ray"]
    """What the triplet adds to the ozone profile if aerosol extinction goes as 1 / wavelength."""


class AerosolTerms(NamedTuple):
    """Profiles of the coefficients of the aerosol's spectrum, per cm."""

    value: Float[Array, "level term"]
    covariance: Float[Array, "level term term"]


class Diagnostics(NamedTuple):
    """Unknowns are the absorbers, then the aerosol polynomial."""

    columns: Float[Array, "ray unknown"]
    column_variance: Float[Array, "ray unknown"]
    reduced_chi_square: Float[Array, " ray"]
    fitted: Float[Array, "ray pixel"]
    triplet: TripletEffect | None = None
    aerosol: AerosolTerms | None = None
    shift_nm: Float[Array, " 2"] | None = None
    """The fitted wavelength shift and its uncertainty."""
    scintillation_strength: Float[Array, " ray"] | None = None
    scintillation_corrected: Bool[Array, " ray"] | None = None
    obliquity_deg: Float[Array, ""] | None = None
