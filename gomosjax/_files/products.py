"""Read any product by its content, and write any dataset."""

import os
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Literal, NamedTuple

import xarray as xr

from gomosjax._base.errors import InputError, OtherProductError, UnknownFormatError, printable
from gomosjax._files import lazy
from gomosjax._files.archives import GZIP_MAGIC, N1_MAGIC, Member, is_archive, members
from gomosjax._files.atomic import replacing
from gomosjax._files.cf import record_for_harp, record_with_cf
from gomosjax._files.conventions import (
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
from gomosjax._files.coordinates import with_coordinates, without_coordinates
from gomosjax._files.flags import is_ours
from gomosjax._files.gridded import as_record, key_of
from gomosjax._files.lazy import open_large
from gomosjax._files.limits import with_nan_for_fills
from gomosjax._files.netcdf import MOST_BYTES, NETCDF_MAGIC, read_netcdf, write_netcdf
from gomosjax._files.parts import open_parts
from gomosjax._files.places import Region

LEVEL1B, PROFILES, FITTED_SPECTRA = (
    "Level 1b transmissions",
    "occultation profiles",
    "fitted spectra",
)
NADIR_SPECTRA, NADIR_OZONE, SOLAR_SPECTRA = "nadir spectra", "nadir ozone", "solar spectra"
SOFT_CALIBRATION, BENDING_ANGLES = "a soft calibration", "bending angles"
SONDES, OZONE_PROFILES, TOTALS = "ozonesondes", "other instruments' profiles", "total ozone"
THERMAL_SPECTRA, LIMB_SPECTRA = "thermal spectra", "limb spectra"
RECORD, COMPARISON = "a gridded record", "a comparison"
OZONE_ROWS = (PROFILES, NADIR_OZONE, OZONE_PROFILES, SONDES, TOTALS)
_READERS = (
    ("occultation.readers.formats", "read_if_envisat"),
    ("thermal.iasi", "read_if_bufr"),
    ("limb.omps", "read_if_omps"),
    ("nadir.tropomi", "read_if_tropomi"),
    ("validation.readers.formats", "read_if_ozone"),
    ("occultation.readers.formats", "read_if_bending_table"),
)
"""Each is given the path, the first bytes and what is `Wanted`, and gives None for other formats.

They lie in the packages of their instruments, which build on this one, so they are named here and
loaded when they are first needed.
"""
_SNIFFED_BYTES = 256
_HDF4_MAGIC = b"\x0e\x03\x13\x01"


class Wanted(NamedTuple):
    """What the caller will use of a file."""

    region: Region | None = None
    range_nm: tuple[float, float] | None = None
    pointing: bool = True
    lazily: bool = False
    unrecognised: bool = False
    """Also give a netCDF file of no known content, so that the caller can say what it lacks."""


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
    # Our occultation products name their sensor too, unless it is GOMOS.
    is_foreign = "sensor_name" in variables and "scintillation_correction" not in variables
    profiled = [n for n in OZONE_UNITS if n in variables and "vertical" in variables[n].dims]
    if is_foreign and profiled:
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
        path: `GOM_TRA_1P`, `GOM_NL__2P` or `GOM_EXT_2P` in any format version, plain, gzipped or
            alone in a tar archive; the HARP form of the first two;
            nadir or solar spectra in HARP's form;
            TROPOMI Level 1B; OMPS-LP Level 1G; IASI Level 1C in HARP's form or BUFR;
            a text table of bending angles; sondes, lidars, ground totals, HARMOZ,
            MLS, GOZCARDS, the CCI's totals or zonal-mean tables; any ozone product in HARP's form;
            or a file that `write` made. A folder of parts from
            `retrieve` opens lazily: its values are read when they are used. So does a whole
            orbit that would not fit in memory.
        region: Of TROPOMI radiances, read only the ground pixels within these bounds in degrees:
            south, north, west and east.

    Raises:
        InputError: It names the file and the cause.
    """
    dataset = read_some(Path(path), Wanted(region))
    on_disk = Path(path).is_dir() or dataset.nbytes > MOST_BYTES
    if not (is_ours(dataset) or on_disk) and content_of(dataset) in (*OZONE_ROWS, RECORD):
        dataset = with_nan_for_fills(dataset)
    return for_users(dataset, lazily=on_disk)


def in_our_layout(dataset: xr.Dataset) -> xr.Dataset:
    """Other people's ozone in netCDF, arranged as ours is."""
    if is_ours(dataset) or "spectral" in dataset.dims:
        return dataset
    return import_module("gomosjax.validation.readers.harp").in_our_layout(dataset)


def for_users(dataset: xr.Dataset, *, lazily: bool = False) -> xr.Dataset:
    """Rows of profiles or totals get the coordinates to select by; anything else stays as it is."""
    is_rows = content_of(dataset) in OZONE_ROWS
    return with_coordinates(dataset, lazily=lazily) if is_rows else dataset


def _read_member(member: Member, wanted: Wanted) -> xr.Dataset:
    formats = import_module("gomosjax.occultation.readers.formats")
    if not member.content.startswith((N1_MAGIC, GZIP_MAGIC)):
        raise UnknownFormatError("not an Envisat N1 product; only those are read from archives")
    return formats.read_envisat(BytesIO(member.content), wanted)


def _only_member(path: Path) -> Member:
    found = []
    for member in members(path):
        if isinstance(member, InputError):
            raise member
        if member.name.upper().startswith("GOM_") or member.name.upper().endswith(".N1"):
            found.append(member)
        if len(found) > 1:
            raise InputError("an archive of several products; retrieve, convert and screen take it")
    if not found:
        raise OtherProductError("an archive without Envisat products")
    return found[0]


def read_some(path: Path, wanted: Wanted, member: Member | None = None) -> xr.Dataset:
    """As `read`, but it may leave out what is not wanted. For a `member`, `path` only names it."""
    try:
        dataset = _read_member(member, wanted) if member else _read(path, wanted)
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
    if is_archive(path):
        return _read_member(_only_member(path), wanted)
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(_HDF4_MAGIC):
        raise InputError("an HDF4 file; convert it with harpconvert first")
    for package, function in _READERS:
        reader = getattr(import_module(f"gomosjax.{package}"), function)
        if (dataset := reader(path, start, wanted)) is not None:
            return as_record(dataset) if key_of(dataset) else dataset
    if not start.startswith(NETCDF_MAGIC):
        raise UnknownFormatError(
            "neither an Envisat N1 product nor a netCDF file, nor text of a known kind: WOUDC, "
            "SHADOZ, NASA Ames 2160, TOLNet, zonal means or bending angles"
        )
    dataset = open_large(path, lazy.LARGE_BYTES if wanted.lazily else MOST_BYTES)
    dataset = read_netcdf(path) if dataset is None else dataset
    dataset.attrs.setdefault("source_product", printable(path.name))
    dataset = in_our_layout(import_module("gomosjax.thermal.iasi").in_our_form(dataset))
    if content_of(dataset) is None and not wanted.unrecognised:
        raise OtherProductError("a netCDF file without spectra or profiles in HARP's form")
    return as_record(dataset) if key_of(dataset) else dataset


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
    dataset = without_coordinates(dataset)
    if key_of(dataset):
        dataset = (record_for_harp if to == "harp" else record_with_cf)(as_record(dataset))
    with replacing(Path(path)) as draft:
        if to == "n1":
            writer = import_module("gomosjax.occultation.readers.level1b_writer")
            draft.write_bytes(writer.encode_level1b(dataset))
        else:
            write_netcdf(dataset, draft, harp=to == "harp")
