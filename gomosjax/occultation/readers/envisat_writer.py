"""Lay out an Envisat N1 file. Every header line has a fixed width; what is not given is zero."""

from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version as package_version
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax.occultation.readers.envisat import (
    DESCRIPTOR_BYTES,
    FORMAT_VERSIONS,
    MAIN_HEADER_BYTES,
)
from gomosjax.occultation.readers.layouts import LAYOUTS, Layout

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_REFERENCE_DOCUMENTS = {version: name for name, version in FORMAT_VERSIONS.items()}
_ZERO = "+0.00000000E+00"


class Occultation(NamedTuple):
    """What the headers say."""

    start: datetime
    stop: datetime
    exposure_s: float
    measurements: int
    orbit: int
    star_id: int
    star_magnitude: float
    star_temperature_k: float

    def file_name(self, kind: str) -> str:
        """ESA's pattern, with the stage T for test data and the centre SIM."""
        duration_s = round(self.exposure_s * self.measurements)
        return (
            f"{kind}TSIM{self.start:%Y%m%d_%H%M%S}_{duration_s:08d}"
            f"X000_00000_{self.orbit:05d}_0000.N1"
        )


def _text(key: str, value: str, width: int) -> str:
    return f'{key}="{value:{width}.{width}}"'


def _time(key: str, time: datetime) -> str:
    return _text(key, f"{time:%d}-{_MONTHS[time.month - 1]}-{time:%Y %H:%M:%S.%f}", 27)


def _integer(key: str, value: float, width: int, suffix: str = "") -> str:
    digits = f"{round(value):+0{width}d}"
    if len(digits) > width:
        raise InputError(f"{key}={digits} does not fit an N1 header")
    return f"{key}={digits}<{suffix}>" if suffix else f"{key}={digits}"


def _lines(*lines: str | int) -> bytes:
    """A number stands for a spare line of that many blanks."""
    return "".join(f"{' ' * x if isinstance(x, int) else x}\n" for x in lines).encode("ascii")


def _main_header(kind: str, version: int, facts: Occultation, sizes: tuple[int, int, int]) -> bytes:
    total, specific, sets = sizes
    return _lines(
        _text("PRODUCT", facts.file_name(kind), 62),
        "PROC_STAGE=T",
        _text("REF_DOC", _REFERENCE_DOCUMENTS[version], 23),
        40,
        _text("ACQUISITION_STATION", "SIMULATED", 20),
        _text("PROC_CENTER", "SIM", 6),
        _time("PROC_TIME", facts.stop),
        _text("SOFTWARE_VER", f"gomosjax/{package_version('gomosjax')}", 14),
        40,
        _time("SENSING_START", facts.start),
        _time("SENSING_STOP", facts.stop),
        40,
        "PHASE=X",
        _integer("CYCLE", 0, 4),
        _integer("REL_ORBIT", 0, 6),
        _integer("ABS_ORBIT", facts.orbit, 6),
        _time("STATE_VECTOR_TIME", facts.start),
        "DELTA_UT1=+.000000<s>",
        *(f"{axis}_POSITION=+0000000.000<m>" for axis in "XYZ"),
        *(f"{axis}_VELOCITY=+0000.000000<m/s>" for axis in "XYZ"),
        _text("VECTOR_SOURCE", "", 2),
        40,
        _time("UTC_SBT_TIME", facts.start),
        _integer("SAT_BINARY_TIME", 0, 11),
        _integer("CLOCK_STEP", 0, 11, "ps"),
        32,
        _text("LEAP_UTC", "", 27),
        _integer("LEAP_SIGN", 0, 4),
        "LEAP_ERR=0",
        40,
        "PRODUCT_ERR=0",
        _integer("TOT_SIZE", total, 21, "bytes"),
        _integer("SPH_SIZE", specific, 11, "bytes"),
        _integer("NUM_DSD", sets, 11),
        _integer("DSD_SIZE", DESCRIPTOR_BYTES, 11, "bytes"),
        _integer("NUM_DATA_SETS", sets, 11),
        40,
    )


def _specific_header(kind: str, facts: Occultation) -> bytes:
    level2: list[str | int] = [
        _integer("NUM_LV2PROC", facts.measurements, 6),
        31,
        _integer("REF_WAVELENGTH", 500_000, 11, "10-3nm"),
        _integer("TIME_SHIFT", 500 * facts.exposure_s, 6, "10-3s"),
    ]
    rest = {
        "GOM_TRA_1P": [],
        "GOM_NL__2P": [
            *level2,
            "TURB_START=+00001",
            "TURB_SIZE=+00001",
            f"CC_WIND_LENGTH={_ZERO}<m>",
        ],
        "GOM_EXT_2P": [*level2, _integer("MEAN_WAVELENGTH", 0, 11, "10-3nm")],
    }
    return _lines(
        _text("SPH_DESCRIPTOR", "SIMULATED, NOT MEASURED", 28),
        _time("START_TIME", facts.start),
        _time("STOP_TIME", facts.stop),
        *(
            _integer(f"{end}_TANGENT_{axis}", 0, 11, f"10-6deg{direction}")
            for end in ("START", "STOP")
            for axis, direction in (("LAT", "N"), ("LONG", "E"))
        ),
        50,
        _integer("OCC_DURATION", 100 * facts.exposure_s * facts.measurements, 6, "10-2s"),
        _integer("SAMP_DURATION", 1000 * facts.exposure_s, 6, "10-3s"),
        _integer("NUM_MEASURE", facts.measurements, 6),
        "INS_STATUS=0",
        _integer("OCC_NUM", 1, 4),
        f"STAR={'SIMULATED':13}",
        _integer("STAR_ID", facts.star_id, 6),
        _integer("STAR_MAG", 1000 * facts.star_magnitude, 6, "10-3"),
        _integer("STAR_TEMP", 10 * facts.star_temperature_k, 11, "10-1K"),
        f"STAR_DIRECT1={2 * _ZERO}<deg>",
        f"STAR_DIRECT2={3 * _ZERO}",
        "BRIGHT_LIMB=0",
        *rest[kind],
        50,
    )


def _encode(layout: Layout, values: Mapping[str, ArrayLike]) -> np.ndarray:
    records = np.zeros(np.size(values.get("dsr_time", 0)), layout.dtype)
    for name, field in layout.fields.items():
        physical = np.asarray(values.get(name, 0))
        if field.kind == "time":
            seconds, records[name]["microseconds"] = np.divmod(np.round(1e6 * physical), 10**6)
            records[name]["days"], records[name]["seconds"] = np.divmod(seconds, 86400)
        elif field.kind == "f4":
            records[name] = physical
        else:
            stored, limits = np.round(physical / (field.scale or 1)), np.iinfo(field.kind)
            if not ((stored >= limits.min) & (stored <= limits.max)).all():
                raise InputError(f"{name} has values that an N1 file cannot hold")
            records[name] = stored
    return records


def encode_product(
    kind: str, version: int, facts: Occultation, sets: Mapping[str, Mapping[str, ArrayLike]]
) -> bytes:
    """The bytes of a file, from the physical values of each data set's fields."""
    layouts = LAYOUTS[kind, version]
    specific = _specific_header(kind, facts)
    specific_size = len(specific) + DESCRIPTOR_BYTES * len(layouts)
    offset, descriptors, data = MAIN_HEADER_BYTES + specific_size, b"", b""
    for name, layout in layouts.items():
        records = _encode(layout, sets[name])
        descriptors += _lines(
            _text("DS_NAME", name, 28),
            f"DS_TYPE={layout.letter}",
            _text("FILENAME", "", 62),
            _integer("DS_OFFSET", offset + len(data), 21, "bytes"),
            _integer("DS_SIZE", records.nbytes, 21, "bytes"),
            _integer("NUM_DSR", records.size, 11),
            _integer("DSR_SIZE", layout.size, 11, "bytes"),
            32,
        )
        data += records.view(np.uint8).tobytes()
    main = _main_header(kind, version, facts, (offset + len(data), specific_size, len(layouts)))
    return main + specific + descriptors + data
