"""What the commands print when they end."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax._driver.sources import REMOVED
from gomosjax._files import gridded
from gomosjax.occultation.product import SHIFT, is_shifted
from gomosjax.occultation.screening import GAP_EFFECTS, GOMOS_RULES, Gap, screening_report
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section
from gomosjax.validation.readers.sites import FlightFlag


def of_output(dataset: xr.Dataset, path: Path) -> Iterator[str]:
    rows = gridded.PERIOD_NAMES.get(dataset.attrs.get(gridded.PERIOD, ""))
    line = f"wrote {dataset['time'].size} {rows or 'row'}(s) to {path}"
    if "status" in dataset:
        meanings = str(dataset.status.attrs.get("flag_meanings", "")).split()
        status = dataset.status.values
        counts = {name: int((status == code).sum()) for code, name in enumerate(meanings)}
        line += ": " + ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in counts.items() if n)
    yield line
    if "burst_pressure" in dataset and "source_product" in dataset:
        for row in np.flatnonzero(dataset.validity.values):
            flags = str(FlightFlag(int(dataset.validity[row])).name).lower()
            flags = flags.replace("_", " ").replace("|", ", ")
            hpa = float(dataset.burst_pressure[row])
            yield f"flagged {dataset.source_product.values[row]}: {flags}; it ends at {hpa:g} hPa"
    if "removed_levels" in dataset and (count := int(dataset.removed_levels.sum())):
        yield f"note: {count} level(s) held fills or impossible values; see `removed_levels`"
    if removed := dataset.attrs.get(REMOVED):
        yield f"note: values left out, by cause: {removed}"
    if ignored := dataset.attrs.get("ignored_files", "").splitlines():
        yield f"note: passed over {len(ignored)} other file(s) in the folders, such as {ignored[0]}"


def of_retrieval(profiles: xr.Dataset) -> Iterator[str]:
    is_limb = "sensor_name" in profiles and "scintillation_correction" not in profiles
    for gas in ("NO2", "BrO"):
        source = f"{gas}: {embedded_cross_section(gas).source}"
        if source in profiles.attrs.get("cross_sections", "") and not is_limb:
            other = "--cross-section laboratory, or " if gas == "NO2" else ""
            yield (
                f"note: the embedded {gas} cross section is not retrieval grade; "
                f"for {gas}, give {other}--cross-section {gas}=FILE"
            )
    if SHIFT in profiles:
        shift_nm = profiles[SHIFT].values
        if (large := is_shifted(shift_nm, profiles[f"{SHIFT}_uncertainty"].values)).any():
            yield (
                f"note: {large.sum()} occultation(s) need a wavelength shift of about "
                f"{np.median(shift_nm[large]):+.2f} nm; if their wavelengths are in air, set "
                'instrument.wavelength_medium = "air" in the recipe'
            )
    if "unverified" in profiles.attrs and np.isfinite(profiles.obliquity.values).any():
        yield f"note: {profiles.attrs['unverified']}"
    if "note" in profiles.attrs:
        yield f"note: {profiles.attrs['note']}"
    if "fallback" in profiles:
        for bit, lacked in re.findall(
            r"(\d+) ([a-z]+_?[a-z]*)(?:,|$)", profiles.fallback.description
        ):
            if count := int((profiles.fallback.values & int(bit) != 0).sum()):
                what = lacked.replace("_", " ")
                yield f"note: no {what} given for {count} row(s); see `fallback`"
    elif modelled := int(profiles.background_source.values.sum()):
        yield f"note: {modelled} occultation(s) had no usable background air and use NRLMSISE-00"


def of_screening(screened: xr.Dataset) -> Iterator[str]:
    report = screening_report(screened)
    names = [name.replace("high_resolution_temperature", "HRTP") for name in report.species.values]
    rows = [["removed levels (profiles)", *names]]
    other = screened.screening_gaps.values & Gap.OTHER_SENSOR != 0
    for rule in report.rule.values:
        is_idle = other.all() if rule in GOMOS_RULES else not other.any()
        if is_idle and rule != "kept" and not report.levels.sel(rule=rule).any():
            continue
        counts = zip(
            *(report[n].sel(rule=rule).values for n in ("levels", "profiles")), strict=True
        )
        rows.append([rule, *(f"{levels} ({profiles})" for levels, profiles in counts)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *cells in rows:
        yield "  ".join([first.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    for gap, effect in GAP_EFFECTS.items():
        if count := int((screened.screening_gaps & gap.value != 0).sum()):
            yield f"note: {count} profile(s) have {effect}"


def of_comparison(result: xr.Dataset) -> Iterator[str]:
    yield f"pairs within {result.attrs['collocation']}"
    if "unpaired" in result.attrs:
        yield f"note: {result.attrs['unpaired']}"
    if low := result.attrs["sondes_too_low"]:
        yield f"note: {low} sonde(s) ended below {result.attrs['burst_hpa']:g} hPa: left out"
    for number, (south, north) in enumerate(result.band_bounds.values):
        band = result.isel(band=number)
        line = f"latitudes {south:g} to {north:g}: {int(band.difference_count.max())} pair(s)"
        if (compared := band.difference_count.values > 0).any():
            median = band.difference_median.values[compared]
            line += (
                f"; median differences {median.min():+.1f} to {median.max():+.1f} %, within the "
                f"requirement at {int(band.requirement_met.sum())} of {compared.sum()} level(s)"
            )
        yield line
