"""Absorption cross sections, tabulated in vacuum wavelength and temperature."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError, RetrievalWarning
from gomosjax._base.tables import load_table

EMBEDDED_GASES = ("O3", "NO2", "NO3", "OClO", "BrO")
_SHORT_NM = 0.5
STILL_ABSORBING = 0.05
"""A table that ends at this share of its peak has been cut off."""


@dataclass(frozen=True, eq=False)
class CrossSection:
    """A laboratory spectrum.

    It is linear between its temperatures and constant beyond them, and linear between its
    wavelengths and zero beyond them. Both axes must increase.

    Attributes:
        wavelength_nm: Vacuum wavelengths.
        temperature_k: One or more temperatures.
        values: The cross sections.
        source: Where the numbers come from; output files record it.
        unit: `cm2` per molecule, `cm5` for a collision pair, or `1` for a pseudo-absorber.
    """

    wavelength_nm: Float[np.ndarray, " wavelength"]
    temperature_k: Float[np.ndarray, " temperature"]
    values: Float[np.ndarray, "temperature wavelength"]
    source: str
    unit: str = "cm2"

    def __post_init__(self) -> None:
        for name in ("wavelength_nm", "temperature_k", "values"):
            array = unmasked(getattr(self, name))
            object.__setattr__(self, name, array)
            if not np.isfinite(array).all():
                raise InputError(f"{self.source}: {name} is not finite everywhere")
            if name != "values" and (array.ndim != 1 or (np.diff(array, prepend=0) <= 0).any()):
                raise InputError(f"{self.source}: {name} must be positive and strictly increase")
        expected = (self.temperature_k.size, self.wavelength_nm.size)
        if self.values.shape != expected:
            raise InputError(
                f"{self.source}: values have shape {self.values.shape}, "
                f"not (temperature, wavelength) = {expected}"
            )

    def at_temperatures(
        self, temperature_k: Float[np.ndarray, " wanted"]
    ) -> Float[np.ndarray, "wanted wavelength"]:
        """The spectrum at other temperatures."""
        nodes = self.temperature_k
        weights = [np.interp(temperature_k, nodes, unit) for unit in np.eye(nodes.size)]
        return np.transpose(weights) @ self.values

    def binned(self, grid_nm: Float[np.ndarray, " bin"]) -> Float[np.ndarray, "temperature bin"]:
        """Means over the cells of a grid, so that no narrow line falls between its points."""
        middles = (grid_nm[1:] + grid_nm[:-1]) / 2
        edges = np.r_[2 * grid_nm[0] - middles[0], middles, 2 * grid_nm[-1] - middles[-1]]
        inside = np.clip(edges, self.wavelength_nm[0], self.wavelength_nm[-1])
        knots = np.union1d(inside, self.wavelength_nm)
        values = _resample(self, knots)
        areas = np.diff(knots) * (values[:, 1:] + values[:, :-1]) / 2
        integral = np.pad(np.cumsum(areas, axis=1), ((0, 0), (1, 0)))
        return np.diff(integral[:, np.searchsorted(knots, inside)]) / np.diff(edges)


def _resample(table: CrossSection, wavelength_nm: np.ndarray) -> np.ndarray:
    return np.array([np.interp(wavelength_nm, table.wavelength_nm, row) for row in table.values])


def embedded_cross_section(gas: str) -> CrossSection:
    """The table that ships with the package, for one of `EMBEDDED_GASES`."""
    if gas not in EMBEDDED_GASES:
        raise InputError(f"no embedded cross section for {gas}, only {', '.join(EMBEDDED_GASES)}")
    table = load_table(f"cross_section_{gas}")
    return CrossSection(
        table["wavelength_nm"], table["temperature_k"], table["values_cm2"], str(table["source"])
    )


def join_temperatures(tables: Sequence[CrossSection]) -> CrossSection:
    """One table from spectra at different temperatures, over the range that they all cover."""
    if len(tables) == 1:
        return tables[0]
    source = " + ".join(table.source for table in tables)
    temperature_k = np.concatenate([table.temperature_k for table in tables])
    if np.unique(temperature_k).size < temperature_k.size:
        raise InputError(f"{source}: the same temperature is given twice")
    if len({table.unit for table in tables}) > 1:
        raise InputError(f"{source}: the units differ in kind")
    grid_nm = np.unique(np.concatenate([table.wavelength_nm for table in tables]))
    for table in tables:
        grid_nm = grid_nm[
            (grid_nm >= table.wavelength_nm[0]) & (grid_nm <= table.wavelength_nm[-1])
        ]
    if grid_nm.size < 2:
        raise InputError(f"{source}: the spectra have no wavelengths in common")
    order = np.argsort(temperature_k)
    values = np.concatenate([_resample(table, grid_nm) for table in tables])
    return CrossSection(grid_nm, temperature_k[order], values[order], source, tables[0].unit)


def complete(
    table: CrossSection, fallback: CrossSection, range_nm: tuple[float, float]
) -> CrossSection:
    """Continue a table with another one wherever it does not cover `range_nm`."""
    first_nm, last_nm = table.wavelength_nm[[0, -1]]
    below = (fallback.wavelength_nm < first_nm) & (first_nm > range_nm[0])
    above = (fallback.wavelength_nm > last_nm) & (last_nm < range_nm[1])
    if not (below.any() or above.any()):
        return table
    temperature_k = np.union1d(table.temperature_k, fallback.temperature_k)
    own, other = table.at_temperatures(temperature_k), fallback.at_temperatures(temperature_k)
    return replace(
        table,
        wavelength_nm=np.r_[
            fallback.wavelength_nm[below], table.wavelength_nm, fallback.wavelength_nm[above]
        ],
        temperature_k=temperature_k,
        values=np.concatenate([other[:, below], own, other[:, above]], axis=1),
        source=f"{table.source} at {first_nm:.1f}-{last_nm:.1f} nm; elsewhere {fallback.source}",
    )


def checked_cover(gas: str, table: CrossSection, range_nm: tuple[float, float]) -> CrossSection:
    """Warn if a table ends within the range while its gas still absorbs, and record that."""
    nm, size = table.wavelength_nm, np.abs(table.values).max(axis=0)
    peak = size[(nm >= range_nm[0]) & (nm <= range_nm[1])].max(initial=0)
    ends = (
        ("below", nm[0], size[0], nm[0] - range_nm[0]),
        ("above", nm[-1], size[-1], range_nm[1] - nm[-1]),
    )
    # Ozone absorbs from the ultraviolet to beyond 1000 nm, though far less than at its peak.
    missing = " and ".join(
        f"{side} {end_nm:.0f} nm"
        for side, end_nm, at_end, short_nm in ends
        if short_nm > _SHORT_NM and (gas == "O3" or at_end > STILL_ABSORBING * peak)
    )
    if not missing:
        return table
    warnings.warn(
        f"the cross section of {gas} ({table.source}) is taken as zero {missing}, though "
        f"{range_nm[0]:g}-{range_nm[1]:g} nm are modelled; give one that covers them",
        RetrievalWarning,
        stacklevel=3,
    )
    return replace(table, source=f"{table.source}; taken as zero {missing}")


def join_bands(bands: Sequence[CrossSection], source: str) -> CrossSection:
    """One table from separate absorption bands, with no absorption between them."""
    bands = sorted(bands, key=lambda band: band.wavelength_nm[0])
    temperature_k = np.unique(np.concatenate([band.temperature_k for band in bands]))
    edges_nm = [np.nextafter(band.wavelength_nm[[0, -1]], [0, np.inf]) for band in bands]
    grids_nm = [np.r_[e[0], b.wavelength_nm, e[1]] for b, e in zip(bands, edges_nm, strict=True)]
    values = [np.pad(band.at_temperatures(temperature_k), ((0, 0), (1, 1))) for band in bands]
    return CrossSection(
        np.concatenate(grids_nm)[1:-1], temperature_k, np.hstack(values)[:, 1:-1], source
    )
