"""The variables that say where a profile is from, whatever was retrieved."""

from collections.abc import Mapping

import numpy as np

from gomosjax._files.conventions import (
    SCENE_TYPES,
    SUMMARY,
    Status,
    SummaryFlag,
    Variables,
    bit_field,
    enumeration,
    label,
    quantity,
    status_of,
)
from gomosjax._files.times import to_datetime, to_seconds
from gomosjax.occultation.level1.geolocation import Fallback, View
from gomosjax.physics.atmosphere.geodesy import solar_zenith_angle_deg

_UNKNOWN = {
    "orbit_index": 0,
    "star_id": 0,
    "star_magnitude": np.nan,
    "star_temperature": np.nan,
    "scene_type": len(SCENE_TYPES),
}
_OF_STARS = ("star_id", "star_magnitude", "star_temperature", "scene_type", "obliquity")


def of_outcome(source: str, failed: bool, flagged: bool) -> Variables:
    return {
        "source_product": label((), np.str_(source), "input file"),
        "status": status_of((), Status.FAILED if failed else Status(bool(flagged))),
    }


def of_place(
    time: np.datetime64 | np.ndarray,
    latitude_deg: float,
    longitude_deg: float,
    given: Mapping[str, float] | None = None,
) -> Variables:
    facts = {**_UNKNOWN, "obliquity": np.nan, "modelled": 1, **(given or {})}
    sun_deg, seconds = facts.get("solar_zenith_angle", np.nan), to_seconds(time)
    if not 0 < sun_deg <= 180:
        sun_deg = float(solar_zenith_angle_deg(seconds, latitude_deg, longitude_deg))
    where, sources = "tangent point nearest 30 km", ("file", "modelled")
    return {
        "datetime": label((), to_datetime(seconds), "of the level nearest 30 km"),
        "latitude": quantity((), latitude_deg, "degree_north", where),
        "longitude": quantity((), longitude_deg, "degree_east", where),
        "solar_zenith_angle": quantity((), sun_deg, "degree", where),
        "orbit_index": label((), np.int32(facts["orbit_index"]), "absolute orbit"),
        "star_id": label((), np.int32(facts["star_id"]), "GOMOS catalogue; 0 if unknown"),
        "star_magnitude": quantity((), facts["star_magnitude"], "1", "visual magnitude"),
        "star_temperature": quantity((), facts["star_temperature"], "K", "of the star"),
        "scene_type": enumeration(
            (), facts["scene_type"], (*SCENE_TYPES, "unknown"), "illumination of the limb"
        ),
        "obliquity": quantity((), facts["obliquity"], "degree", "at 35 km; 0 is vertical"),
        "background_source": enumeration(
            (), facts["modelled"], sources, "air and temperature; the model is NRLMSISE-00"
        ),
    }


def is_doubted(view: View) -> bool:
    """Whether the input's summary casts doubt on its transmissions."""
    return bool(view.records.summary & ~SummaryFlag.MODELLED_AIR)


def of_occultation(view: View, obliquity_deg: float) -> Variables:
    records = view.records
    given = {name: records[name].item() for name in _UNKNOWN if name in records}
    given |= {"obliquity": obliquity_deg, "modelled": not view.air.from_file}
    if "solar_zenith_angle" in records:
        sun_deg = records.values_in("solar_zenith_angle", "degree")
        given["solar_zenith_angle"] = sun_deg[view.reference]
    instrument, lacks = view.instrument, view.fallback
    seconds = to_seconds(view.time) + (view.exposure_s / 2 if instrument.source == "star" else 0)
    # What stood in for an unknown time or place is no fact of the measurement.
    time = to_datetime(np.nan if Fallback.TIME in lacks else seconds)
    place = (np.nan, np.nan) if Fallback.PLACE in lacks else view.place
    if not view.sideways_km_s.any() and not instrument.is_gomos:
        given["obliquity"] = np.nan
    variables = of_place(time, *place, given)
    if instrument.is_gomos:
        meaning = "from the summary of the Level 1b product"
        return variables | {SUMMARY: bit_field((), records.summary, SummaryFlag, meaning)}
    variables["star_id"].attrs["description"] = "as in the input; 0 if unknown"
    return {
        **{n: v for n, v in variables.items() if instrument.source == "star" or n not in _OF_STARS},
        "sensor_name": label((), np.str_(instrument.sensor), "the instrument"),
        "fallback": bit_field((), lacks, Fallback, "what the input lacked, and was assumed"),
    }
