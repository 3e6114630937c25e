"""What the retrieval of one occultation returns, on padded levels."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Profile(NamedTuple):
    value: Float[Array, " level"]
    covariance: Float[Array, "level level"]
    averaging_kernel: Float[Array, "level level"]
    resolution_km: Float[Array, " level"]
    random_variance: Float[Array, " level"] | None = None
    """The part of the error that is noise, if that is not all."""
    apriori: Float[Array, " level"] | None = None
    """What the kernel smooths departures from, if not zero."""


class TripletEffect(NamedTuple):
    share: Float[Array, " ray"]
    bias_cm3: Float[Array, " ray"]
    """What the triplet adds to the ozone profile if aerosol extinction goes as 1 / wavelength."""


class Fit(NamedTuple):
    """Unknowns are the absorbers, then the aerosol polynomial."""

    profiles: tuple[Profile, ...]
    """In the order of `Recipe.retrieved`, per cm3; aerosol is per cm."""
    columns: Float[Array, "ray unknown"]
    column_variance: Float[Array, "ray unknown"]
    good: Bool[Array, " ray"]
    """Whether the fit converged; other rays are left out of the profiles."""
    reduced_chi_square: Float[Array, " ray"]
    cost: Float[Array, ""]
    """What the last pass minimised, summed over the good rays."""
    iterations: Int[Array, " ray"]
    fitted: Float[Array, "ray pixel"]
    triplet: TripletEffect | None = None


class Retrieval(NamedTuple):
    fit: Fit
    scintillation_corrected: Bool[Array, " ray"]
    obliquity_deg: Float[Array, ""]
    systematic: dict[str, Float[Array, "species level"]] | None = None
    """The signed error of each profile that one sigma of each source makes."""
