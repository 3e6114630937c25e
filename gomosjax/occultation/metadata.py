"""The variables that say where a profile is from, whatever was retrieved."""

from collections.abc import Mapping

import numpy as np

from gomosjax._files.conventions import (
    SCENE_TYPES,
    Status,
    Variables,
    enumeration,
    label,
    quantity,
    status_of,
    to_datetime,
    to_seconds,
)
from gomosjax.occultation.level1.geolocation import View
from gomosjax.physics.atmosphere.geodesy import solar_zenith_angle_deg

_UNKNOWN = {
    "orbit_index": 0,
    "star_id": 0,
    "star_magnitude": np.nan,
    "star_temperature": np.nan,
    "scene_type": len(SCENE_TYPES),
}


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


def of_occultation(view: View, obliquity_deg: float) -> Variables:
    records = view.records
    given = {name: records[name].item() for name in _UNKNOWN if name in records}
    given |= {"obliquity": obliquity_deg, "modelled": not view.air.from_file}
    if "solar_zenith_angle" in records:
        sun_deg = records.values_in("solar_zenith_angle", "degree")
        given["solar_zenith_angle"] = sun_deg[view.reference]
    seconds = to_seconds(records["datetime_start"][view.reference]) + view.exposure_s / 2
    return of_place(to_datetime(seconds), *view.place, given)
