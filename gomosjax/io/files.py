"""Read any product by its content, and write any dataset."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

import xarray as xr

from gomosjax.conventions import (
    BENDING,
    FITTED_TRANSMITTANCE,
    IMPACT,
    IRRADIANCE,
    OZONE_COLUMN,
    OZONE_DENSITY,
    OZONE_PRESSURE,
    OZONE_UNITS,
    RADIANCE,
    RETRIEVED_TEMPERATURE,
    SUN_NORMALISED,
    THERMAL_RADIANCE,
    TRANSMITTANCE,
    limb_radiance_name,
    species_in,
    spectrum_name,
)
from gomosjax.errors import InputError, OtherProductError, UnknownFormatError, printable
from gomosjax.gridded import as_record, key_of
from gomosjax.io.atomic import replacing
from gomosjax.io.bending_table import read_bending_table
from gomosjax.io.cf import record_for_harp, record_with_cf
from gomosjax.io.gomos.envisat import GZIP_MAGIC, N1_MAGIC, read_product
from gomosjax.io.gomos.level1b import narrowed, read_level1b
from gomosjax.io.gomos.level1b_writer import encode_level1b
from gomosjax.io.gomos.level2 import read_fitted_spectra, read_profiles
from gomosjax.io.iasi import (
    from_bufr_names,
    has_bufr_names,
    is_bufr,
    read_bufr,
    with_true_wavenumbers,
)
from gomosjax.io.lazy import open_large
from gomosjax.io.netcdf import NETCDF_MAGIC, read_netcdf, write_netcdf
from gomosjax.io.omps import is_omps, read_omps
from gomosjax.io.ozone.formats import read_ozone_netcdf, read_ozone_text
from gomosjax.io.parts import open_parts
from gomosjax.io.tropomi import Region, is_tropomi, read_tropomi

LEVEL1B, PROFILES, FITTED_SPECTRA = "Level 1b transmissions", "GOMOS profiles", "fitted spectra"
NADIR_SPECTRA, NADIR_OZONE, SOLAR_SPECTRA = "nadir spectra", "nadir ozone", "solar spectra"
SOFT_CALIBRATION, BENDING_ANGLES = "a soft calibration", "bending angles"
SONDES, OZONE_PROFILES, TOTALS = "ozonesondes", "other instruments' profiles", "total ozone"
THERMAL_SPECTRA, LIMB_SPECTRA = "thermal spectra", "limb spectra"
RECORD, COMPARISON = "a gridded record", "a comparison"
OZONE_ROWS = (PROFILES, NADIR_OZONE, OZONE_PROFILES, SONDES, TOTALS)
_SNIFFED_BYTES = 256
_HDF4_MAGIC = b"\x0e\x03\x13\x01"
_N1_READERS = {
    "GOM_NL__2P": read_profiles,
    "GOM_EXT_2P": read_fitted_spectra,
}


class Wanted(NamedTuple):
    """What the caller will use of a file."""

    region: Region | None = None
    range_nm: tuple[float, float] | None = None
    pointing: bool = True
    lazily: bool = False


def content_of(dataset: xr.Dataset) -> str | None:
    """Which kind of product a dataset is, if any."""
    if not dataset.sizes.get("time"):
        return SOFT_CALIBRATION if "soft_calibration" in dataset else None
    variables = dataset.variables
    if key_of(dataset):
        return RECORD
    if THERMAL_RADIANCE in variables and OZONE_COLUMN not in variables:
        return THERMAL_SPECTRA
    if limb_radiance_name(dataset):
        return LIMB_SPECTRA
    if "difference_median" in variables:
        return COMPARISON
    if OZONE_PRESSURE in variables and "burst_pressure" in variables:
        return SONDES
    if "sensor_name" in variables and "vertical" in dataset.dims and OZONE_UNITS.keys() & variables:
        return OZONE_PROFILES
    if RETRIEVED_TEMPERATURE in variables and "altitude" in variables:
        return PROFILES
    if BENDING in variables and IMPACT in variables:
        return BENDING_ANGLES
    # One altitude for each spectrum is a tangent point's.
    if "altitude" not in variables or "vertical" in variables["altitude"].dims:
        if spectrum_name(dataset, RADIANCE):
            return NADIR_SPECTRA
        if OZONE_COLUMN in dataset and "pressure_bounds" in dataset:
            return NADIR_OZONE
        if SUN_NORMALISED in variables:
            return NADIR_SPECTRA
    profiled = [n for n in OZONE_UNITS if n in variables and "vertical" in variables[n].dims]
    if profiled and (OZONE_DENSITY not in profiled or "altitude" not in variables):
        return OZONE_PROFILES
    if OZONE_COLUMN in variables and OZONE_DENSITY not in variables:
        return TOTALS
    if "altitude" not in dataset.variables:
        return SOLAR_SPECTRA if spectrum_name(dataset, IRRADIANCE) else None
    if TRANSMITTANCE in dataset and set(variables[TRANSMITTANCE].dims) == {"time", "spectral"}:
        return LEVEL1B
    if species_in(dataset) and "vertical" in dataset.dims:
        return PROFILES
    return FITTED_SPECTRA if FITTED_TRANSMITTANCE in dataset else None


def read(path: str | os.PathLike[str], *, region: Region | None = None) -> xr.Dataset:
    """Read a product into memory, with HARP's names.

    Args:
        path: `GOM_TRA_1P`, `GOM_NL__2P` or `GOM_EXT_2P` in any format version, plain or
            gzipped; the HARP form of the first two; nadir or solar spectra in HARP's form;
            TROPOMI Level 1B; OMPS-LP Level 1G; IASI Level 1C in HARP's form or BUFR;
            a text table of bending angles; sondes, lidars, ground totals, HARMOZ,
            MLS, GOZCARDS or zonal-mean tables; or a file that `write` made. A folder of parts from
            `retrieve` opens lazily: its values are read when they are used.
        region: Of TROPOMI radiances, read only the ground pixels within these bounds in degrees:
            south, north, west and east.

    Raises:
        InputError: It names the file and the cause.
    """
    return read_some(Path(path), Wanted(region))


def read_some(path: Path, wanted: Wanted) -> xr.Dataset:
    """As `read`, but it may leave out what is not wanted."""
    try:
        dataset = _read(path, wanted)
    except InputError as error:
        raise type(error)(f"{printable(str(path))}: {error}") from None
    except OSError as error:
        raise InputError(f"{printable(str(path))}: {error.strerror}") from None
    dataset.attrs.setdefault("source_product", printable(path.name))
    dataset.encoding["source"] = printable(str(path))
    return dataset


def _read(path: Path, wanted: Wanted) -> xr.Dataset:
    if path.is_dir():
        return open_parts(path)
    if path.exists() and not path.is_file():
        raise InputError("not a regular file")
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if not start:
        raise InputError("the file is empty")
    if start.startswith((N1_MAGIC, GZIP_MAGIC)):
        product = read_product(path)
        if product.kind != "GOM_TRA_1P":
            return _N1_READERS[product.kind](product)
        product = narrowed(product, wanted.range_nm) if wanted.range_nm else product
        return read_level1b(product, wanted.pointing)
    if is_bufr(start):
        return read_bufr(path)
    if start.startswith(_HDF4_MAGIC):
        raise InputError("an HDF4 file; convert it with harpconvert first")
    dataset = _read_netcdf(path, wanted) if start.startswith(NETCDF_MAGIC) else _read_text(path)
    return as_record(dataset) if key_of(dataset) else dataset


def _read_text(path: Path) -> xr.Dataset:
    for reader in (read_ozone_text, read_bending_table):
        if (dataset := reader(path)) is not None:
            return dataset
    raise UnknownFormatError(
        "neither an Envisat N1 product nor a netCDF file, nor text of a known kind: WOUDC, "
        "SHADOZ, NASA Ames 2160, TOLNet, zonal means or bending angles"
    )


def _read_netcdf(path: Path, wanted: Wanted) -> xr.Dataset:
    if is_omps(path):
        return read_omps(path)
    dataset = read_tropomi(path, wanted.region) if is_tropomi(path) else read_ozone_netcdf(path)
    if dataset is None and wanted.lazily:
        dataset = open_large(path)
    dataset = read_netcdf(path) if dataset is None else dataset
    dataset = from_bufr_names(dataset) if has_bufr_names(dataset) else dataset
    if content_of(dataset) == THERMAL_SPECTRA:
        dataset = with_true_wavenumbers(dataset)
    if content_of(dataset) is None:
        raise OtherProductError("a netCDF file without spectra or profiles in HARP's form")
    return dataset


def write(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    to: Literal["netcdf", "harp", "n1"] = "netcdf",
) -> None:
    """Write a dataset with its format version. The file appears whole or not at all.

    Args:
        dataset: From any of our functions. A gridded record gets CF's and the CCI's metadata.
        path: The file; missing folders are made.
        to: `netcdf` is netCDF-4. `harp` is the netCDF-3 that the HARP tools read. `n1` is
            `GOM_TRA_1P`, for one simulated occultation.
    """
    if to not in ("netcdf", "harp", "n1"):
        hint = "; `convert` makes HARMOZ" if "harmoz" in str(to) else ""
        raise InputError(f"{path}: the format must be netcdf, harp or n1, not {to!r}{hint}")
    if key_of(dataset):
        dataset = (record_for_harp if to == "harp" else record_with_cf)(as_record(dataset))
    with replacing(Path(path)) as draft:
        if to == "n1":
            draft.write_bytes(encode_level1b(dataset))
        else:
            write_netcdf(dataset, draft, harp=to == "harp")
