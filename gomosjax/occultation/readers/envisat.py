"""The Envisat N1 container: text headers, then data sets of big-endian records."""

import gzip
import re
import zlib
from dataclasses import dataclass
from io import BufferedIOBase

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._files.archives import N1_MAGIC, unzipped
from gomosjax.occultation.readers.layouts import LAYOUTS, PIXELS

MAIN_HEADER_BYTES = 1247
DESCRIPTOR_BYTES = 280
MOST_BYTES = 100_000_000  # about 2200 spectra; a long occultation has a few hundred
_MOST_DESCRIPTORS = 200
_SAME_TIME_S = 0.1  # exposures are 0.5 s apart

FORMAT_VERSIONS = {
    "AA-BB-CCC-DD-EEEE_V/I": 0,
    "PO-RS-ACR-GS-0003_5/1": 0,
    "PO-RS-MDA-GS-2009_3/C": 0,
    "PO-RS-MDA-GS2009_10_3G": 0,
    "PO-RS-MDA-GS2009_10_3H": 0,
    "PO-RS-ACR-GS-0003_6/0": 1,
    "PO-RS-MDA-GS2009_10_3I": 1,
    "PO-RS-MDA-GS-2009_3/J  ": 1,
    "PO-RS-MDA-GS-2009_3/K  ": 2,
}

Records = dict[str, np.ndarray]


class Header(dict[str, str]):
    """The `KEY=value` lines of a header."""

    def __init__(self, content: bytes) -> None:
        text = content.decode("latin-1")
        super().__init__(re.findall(r'^(\w+)="?([^"<\n]*)', text, flags=re.MULTILINE))

    def __missing__(self, key: str) -> str:
        raise InputError(f"damaged header: it has no {key}")

    def integer(self, key: str, most: int = 2**31 - 1, least: int = 0) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,21}", self[key]):
            raise InputError(f"damaged header: {key} is {self[key][:30]!r}, not a whole number")
        if not least <= int(self[key]) <= most:
            raise InputError(f"the header claims {key}={int(self[key])}, outside {least} to {most}")
        return int(self[key])


@dataclass(frozen=True)
class Product:
    """One N1 file in memory."""

    kind: str
    version: int
    header: Header
    descriptors: dict[str, Header]
    content: bytes
    pixels: range = range(PIXELS)
    """The part of each spectrum that `records` gives."""

    def has(self, name: str) -> bool:
        descriptor = self.descriptors.get(name)
        if descriptor is None or descriptor["FILENAME"].startswith("NOT USED"):
            return False
        return descriptor.integer("NUM_DSR") > 0

    def records(self, name: str) -> Records:
        """The fields of a data set in physical units, with times in seconds since 2000."""
        if not self.has(name):
            raise InputError(f"the data set {name} is missing or has no records")
        layout, descriptor = LAYOUTS[self.kind, self.version][name], self.descriptors[name]
        found, size = descriptor.integer("NUM_DSR"), descriptor.integer("DSR_SIZE")
        offset = descriptor.integer("DS_OFFSET", least=MAIN_HEADER_BYTES)
        if size != layout.size:
            raise InputError(
                f"{name} has records of {size} bytes; format v{self.version} has {layout.size}"
            )
        if descriptor.integer("DS_SIZE") != found * size or offset + found * size > len(
            self.content
        ):
            raise InputError(f"{name} claims {found} records at byte {offset}, which do not fit")
        raw = np.frombuffer(self.content, layout.dtype, found, offset)
        pixels = slice(self.pixels.start, self.pixels.stop)
        return {
            key: _physical(raw[key][:, pixels] if field.length == PIXELS else raw[key], field.scale)
            for key, field in layout.fields.items()
        }

    def record(self, name: str) -> Records:
        """The one record of a global data set."""
        return {key: values[0] for key, values in self.records(name).items()}

    def records_at(self, name: str, seconds: np.ndarray) -> Records:
        """The records of a data set that have these times. Any data set may lack some.

        Where it does, the field `absent` is true, and the numbers that can be are NaN.
        """
        records = self.records(name)
        own = records["dsr_time"]
        order = np.argsort(own, kind="stable")
        nearest = order[np.searchsorted(own[order], seconds - _SAME_TIME_S).clip(max=own.size - 1)]
        absent = np.abs(own[nearest] - seconds) > _SAME_TIME_S
        if absent.all():
            raise InputError(f"no record of {name} has the time of a measurement")
        if absent.any() or not np.array_equal(nearest, np.arange(own.size)):
            records = {key: values[nearest] for key, values in records.items()}
            for values in records.values():
                values[absent] = np.nan if values.dtype.kind == "f" else 0
        return records | {"dsr_time": seconds, "absent": absent}


def _physical(stored: np.ndarray, scale: float | None) -> np.ndarray:
    if stored.dtype.names:
        return 86400.0 * stored["days"] + stored["seconds"] + 1e-6 * stored["microseconds"]
    if scale is not None:
        return stored * scale
    if stored.dtype.kind == "f":
        with np.errstate(invalid="ignore"):  # damage can leave signalling NaNs
            return np.add(stored, 0.0, dtype=float)
    return stored.astype(np.int32)


def read_product(file: BufferedIOBase) -> Product:
    """Read a plain or gzipped file, checking each size before anything is read on its word."""
    try:
        return _read(unzipped(file))
    except EOFError:
        raise InputError("truncated: the gzip stream ends early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"damaged gzip stream: {error}") from None


def _read(stream: BufferedIOBase) -> Product:
    start = stream.read(MAIN_HEADER_BYTES)
    if not start.startswith(N1_MAGIC):
        raise InputError("not an Envisat N1 product")
    if len(start) < MAIN_HEADER_BYTES:
        raise InputError(f"truncated: the file ends after {len(start)} bytes, inside its header")
    if b"\r\n" in start:
        raise InputError("its line ends were converted, as by a transfer in text mode")
    kind = start[9:19].decode("latin-1")
    if (kind, 0) not in LAYOUTS:
        raise InputError(f"an Envisat {kind!r} product, not GOM_TRA_1P, GOM_NL__2P or GOM_EXT_2P")
    header = Header(start)
    versions = [v for name, v in FORMAT_VERSIONS.items() if header["REF_DOC"].startswith(name)]
    if not versions:
        raise InputError(f"unknown format version: REF_DOC is {header['REF_DOC'].strip()!r}")
    total = header.integer("TOT_SIZE", MOST_BYTES, MAIN_HEADER_BYTES)
    header.integer("DSD_SIZE", DESCRIPTOR_BYTES, DESCRIPTOR_BYTES)
    table = DESCRIPTOR_BYTES * header.integer("NUM_DSD", _MOST_DESCRIPTORS)
    end = MAIN_HEADER_BYTES + header.integer("SPH_SIZE", min(total, table + 10_000), table)

    stream.seek(0)
    content = stream.read(total + 1)
    if len(content) < total:
        raise InputError(f"truncated: {len(content)} bytes of the {total} that its header claims")
    if len(content) > total:
        raise InputError(f"longer than the {total} bytes that its header claims")
    header.update(Header(content[MAIN_HEADER_BYTES : end - table]))
    descriptors = [
        Header(content[offset : offset + DESCRIPTOR_BYTES])
        for offset in range(end - table, end, DESCRIPTOR_BYTES)
    ]
    named = {d["DS_NAME"].strip(): d for d in descriptors if "DS_NAME" in d and d["DS_TYPE"] != "R"}
    return Product(kind, versions[0], header, named, content)
