"""The look-up table that a spectrometer needs for a band, from the cache if it is there."""

from gomosjax.lines.table_cache import tabulate
from gomosjax.lines.voigt import LineList, LineSpectrum
from gomosjax.occultation.line_absorption import LineOptics, resolving_grid_per_cm


def band_optics(
    lines: LineList, range_nm: tuple[float, float], slit_fwhm_nm: float, wing_per_cm: float
) -> LineOptics:
    grid_per_cm = resolving_grid_per_cm(lines, range_nm, slit_fwhm_nm)
    return LineOptics.of(tabulate(LineSpectrum(lines, grid_per_cm, wing_per_cm)), slit_fwhm_nm)
