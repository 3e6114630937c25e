"""IASI Level 1C in BUFR, and in netCDF under BUFR's names. Both get the names that HARP gives."""

import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, RetrievalWarning
from gomosjax._files.conventions import (
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    label,
    quantity,
    scale_of,
    values_in,
)
from gomosjax._files.lazy import ReadBy, Rows
from gomosjax._files.products import THERMAL_SPECTRA, Wanted, content_of

# A message starts with its mark, three bytes of length and its edition. Before it may stand the
# header of a GTS bulletin, in text and control characters.
_BUFR_START = re.compile(rb"[\x01\x03\r\n\x20-\x7e]{0,200}?BUFR...[\x02-\x04]", re.DOTALL)
_MENDED = "moved down one channel, for HARP's ingestion starts at 645.25 cm-1 and not at 645.00"
_MOST_BYTES_AT_ONCE, _KEPT_MESSAGES = 20_000_000, 128
_MOST_REPEATED = 20_000_000
_FIRST_PER_CM, _STEP_PER_CM, _CHANNELS = 645.0, 0.25, 8461
# Our name, BUFR's name and its descriptor.
_ANGLES = (
    ("latitude", "latitude", 5001),
    ("longitude", "longitude", 6001),
    ("sensor_zenith_angle", "satelliteZenithAngle", 7024),
    ("sensor_azimuth_angle", "bearingOrAzimuth", 5021),
    ("solar_zenith_angle", "solarZenithAngle", 7025),
    ("solar_azimuth_angle", "solarAzimuth", 5022),
)
_CLOCK, _QUALITY, _CHANNEL, _RADIANCE, _BANDS = range(4001, 4007), 33060, 5042, 14046, 25140


def _spectra(
    time: np.ndarray, angles: Mapping[str, np.ndarray], bad: np.ndarray, *spectra: np.ndarray
) -> xr.Dataset:
    rows = ["time"]
    return xr.Dataset(
        {name: quantity(rows, v, "degree", name.replace("_", " ")) for name, v in angles.items()}
        | {
            "datetime": label(rows, time.astype("datetime64[ns]"), "UTC"),
            "validity": label(rows, bad.astype(np.int8), "0 if good"),
            "wavenumber": quantity(["spectral"], spectra[0], "1/cm", "of the channel"),
            THERMAL_RADIANCE: quantity(
                [*rows, "spectral"], spectra[1].astype(np.float32), THERMAL_UNITS, "apodised"
            ),
        }
    )


def _after(day: np.ndarray, hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    ms = 1e3 * (3600 * hour + 60 * minute + second)
    return np.where(
        np.isfinite(ms),
        day + np.nan_to_num(ms).round().astype("m8[ms]"),
        np.datetime64("NaT", "ns"),
    )


def is_bufr(start: bytes) -> bool:
    return start.startswith(b"BUFR") or bool(_BUFR_START.match(start))


def with_true_wavenumbers(dataset: xr.Dataset) -> xr.Dataset:
    """Mend the wavenumbers that HARP gives IASI's spectra, which are one channel too high.

    Either end of the spectrum shows it. For a band that was cut out, only the history does.
    """
    if "wavenumber" not in dataset.variables or dataset.wavenumber.attrs.get("comment") == _MENDED:
        return dataset
    stored = dataset.variables["wavenumber"]
    # HARP repeats them for each spectrum, which would take gigabytes for an orbit.
    if stored.size > _MOST_REPEATED and stored.dims[0] == "time" and stored[0].equals(stored[-1]):
        dataset = dataset.assign(wavenumber=stored[0].compute())
    per_cm = values_in(dataset, "wavenumber", "1/cm")
    known = per_cm[per_cm > 0]
    if not known.size:
        return dataset
    # As numbers of channels, counted from 0.
    first, last = (np.array([known.min(), known.max()]) - _FIRST_PER_CM) / _STEP_PER_CM
    source, history = (str(dataset.attrs.get(key, "")) for key in ("source_product", "history"))
    by_harp = source.startswith("IASI_") and "[harp-" in history
    shown = abs(last - _CHANNELS) < 0.1
    shown |= abs(first - 1) < 0.1 and (source.startswith("IASI_") or last > _CHANNELS)
    if first < 0.5 or not (shown or by_harp):
        return dataset
    if not shown:
        warnings.warn(
            f"{source}: its wavenumbers were {_MENDED}. A cut band cannot show whether your HARP "
            "still does; keep the spectrum from its first channel to be sure",
            RetrievalWarning,
            stacklevel=2,
        )
    stored = dataset.variables["wavenumber"]
    lowered = stored.values - _STEP_PER_CM / scale_of(dataset, "wavenumber", "1/cm")
    return dataset.assign(
        wavenumber=xr.Variable(stored.dims, lowered, stored.attrs | {"comment": _MENDED})
    )


def has_bufr_names(dataset: xr.Dataset) -> bool:
    return {"radiance", "wavenumber", "satelliteZenithAngle"} <= dataset.variables.keys()


def from_bufr_names(dataset: xr.Dataset) -> xr.Dataset:
    day = re.search(r"\b(19|20)\d\d-(0[1-9]|1[0-2])-[0-3]\d\b", str(dataset.attrs.get("title")))
    if not day or not {"hour", "minute", "second"} <= dataset.keys():
        raise InputError(
            "it needs hour, minute and second, and a title with a date like 2012-11-02"
        )
    clock = [dataset[name].values.astype(float) for name in ("hour", "minute", "second")]
    time = _after(
        np.array(np.datetime64(day[0][:7], "D") + np.timedelta64(int(day[0][8:]) - 1, "D")), *clock
    )
    time += (time < time[0] - np.timedelta64(12, "h")) * np.timedelta64(1, "D")  # past midnight
    angles = {
        ours: values_in(dataset, name, "degree") for ours, name, _ in _ANGLES if name in dataset
    }
    dataset = dataset.transpose(dataset.hour.dims[0], ...)
    bad = dataset.get("gqisFlagQual", 0 * dataset.hour).values != 0
    per_cm, radiance = (
        values_in(dataset, *pair) for pair in (("wavenumber", "1/cm"), ("radiance", THERMAL_UNITS))
    )
    return _spectra(time, angles, bad, per_cm, radiance)


@contextmanager
def _eccodes() -> Iterator[Any]:
    try:
        import eccodes
    except (ImportError, RuntimeError):
        raise InputError(
            "a BUFR file needs ecCodes: install gomosjax with its extra [bufr]"
        ) from None
    try:
        yield eccodes
    except eccodes.CodesInternalError as error:
        raise InputError(f"a damaged or truncated BUFR file ({error})") from None


class _Message(NamedTuple):
    offset: int
    size: int
    spectra: int


def _messages(path: Path) -> Iterator[_Message]:
    """From their headings alone."""
    with _eccodes() as eccodes, path.open("rb") as file:
        while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
            try:
                if (
                    not 340001
                    <= eccodes.codes_get_array(message, "unexpandedDescriptors")[0]
                    <= 340007
                ):
                    raise InputError("a BUFR file, but not of IASI's Level 1C spectra")
                keys = "offset", "totalLength", "numberOfSubsets"
                yield _Message._make(int(eccodes.codes_get(message, key)) for key in keys)
            finally:
                eccodes.codes_release(message)


def _unpacked(path: Path, where: _Message) -> tuple[np.ndarray, np.ndarray]:
    """The descriptors, and a row of values for each spectrum."""
    with _eccodes() as eccodes, path.open("rb") as file:
        file.seek(where.offset)
        message = eccodes.codes_new_from_message(file.read(where.size))
        try:
            eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(message, "unpack", 1)
            codes = eccodes.codes_get_array(message, "expandedDescriptors")
            values = eccodes.codes_get_array(message, "numericValues")
        finally:
            eccodes.codes_release(message)
    if values.size != codes.size * where.spectra or _RADIANCE not in codes:
        raise InputError("its messages do not have the layout of IASI's Level 1C")
    return codes, np.where(np.abs(values) < 2e9, values, np.nan).reshape(-1, codes.size)


def _decoded(codes: np.ndarray, values: np.ndarray) -> xr.Dataset:
    def field(code: int) -> np.ndarray:
        return values[:, np.argmax(codes == code)]

    at = np.flatnonzero(codes == _RADIANCE)
    number, radiance = values[0, at - 1], np.full((len(values), _CHANNELS), np.nan)
    for band in np.flatnonzero(codes == _BANDS):
        first, last = values[0, band : band + 2]
        own = (number >= first) & (number <= np.fmin(last, _CHANNELS)) & (codes[at - 1] == _CHANNEL)
        radiance[:, number[own].astype(int) - 1] = values[:, at[own]] * 10 ** -values[:, [band + 2]]
    year, month, day, *clock = map(field, _CLOCK)
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype("datetime64[M]")
    time = _after(months, clock[0] + 24 * (day - 1) + 0 * year * month, *clock[1:])
    angles = {name: field(code) for name, _, code in _ANGLES}
    per_cm = _FIRST_PER_CM + _STEP_PER_CM * np.arange(_CHANNELS)
    return _spectra(time, angles, (values[:, codes == _QUALITY] != 0).any(axis=1), per_cm, radiance)


class _Decoder:
    """Keeps the messages that it decoded last. It goes to a worker without them."""

    def __init__(self, path: Path, messages: list[_Message]) -> None:
        self._given = path, messages
        self.message = lru_cache(_KEPT_MESSAGES)(lambda n: _decoded(*_unpacked(path, messages[n])))

    def __reduce__(self) -> tuple[type, tuple[Path, list[_Message]]]:
        return _Decoder, self._given

    def values(self, name: Hashable, number: int) -> np.ndarray:
        return self.message(number).variables[name].values


def read_bufr(path: Path) -> xr.Dataset:
    """The messages of a large file are decoded when their spectra are used."""
    if not (messages := list(_messages(path))):
        raise InputError("it has no whole BUFR message")
    decoder = _Decoder(path.resolve(), messages)
    rows = Rows.of([message.spectra for message in messages])
    if path.stat().st_size <= _MOST_BYTES_AT_ONCE:
        parts = [decoder.message(number) for number in range(len(messages))]
        return xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")
    variables = dict(decoder.message(0).variables)
    for name, first in variables.items():
        if "time" in first.dims:
            layout = (rows.row.size, *first.shape[1:]), first.dtype, rows
            variables[name] = ReadBy(partial(decoder.values, name), *layout).variable(first)
    return xr.Dataset(variables)


def read_if_bufr(path: Path, start: bytes, _: Wanted) -> xr.Dataset | None:
    return read_bufr(path) if is_bufr(start) else None


def in_our_form(dataset: xr.Dataset) -> xr.Dataset:
    """IASI's spectra from netCDF, under BUFR's names or HARP's. Other data are left alone."""
    dataset = from_bufr_names(dataset) if has_bufr_names(dataset) else dataset
    return with_true_wavenumbers(dataset) if content_of(dataset) == THERMAL_SPECTRA else dataset
