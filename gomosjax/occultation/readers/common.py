"""The variables that all three GOMOS products give in the same way."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import SCENE_TYPES, enumeration, label, quantity
from gomosjax.occultation.readers.envisat import Product, Records

POSITIONS = {
    "latitude": ("tangent_lat", "degree_north", "tangent point"),
    "longitude": ("tangent_long", "degree_east", "tangent point"),
    "altitude": ("tangent_alt", "m", "tangent point of the refracted ray"),
    "sensor_latitude": ("lat", "degree_north", "satellite"),
    "sensor_longitude": ("longit", "degree_east", "satellite"),
    "sensor_altitude": ("alt", "m", "satellite"),
}


def positions(geolocation: Records, dims: Sequence[str]) -> dict[str, xr.Variable]:
    return {
        name: quantity(dims, geolocation[field], units, description)
        for name, (field, units, description) in POSITIONS.items()
    }


def label_identity(
    orbit: int, star_id: int, star_magnitude: float, star_temperature_k: float
) -> dict[str, xr.Variable]:
    return {
        "orbit_index": label((), np.int32(orbit), "absolute orbit"),
        "star_id": label((), np.int32(star_id), "GOMOS catalogue; 0 if unknown"),
        "star_magnitude": quantity((), float(star_magnitude), "1", "visual magnitude"),
        "star_temperature": quantity((), float(star_temperature_k), "K", "of the star"),
    }


def identity(product: Product, summary: Records) -> dict[str, xr.Variable]:
    """The orbit, the star and the illumination."""
    header = product.header
    scene = summary["obs_illum_cond" if product.version else "limb_flag"]
    if scene >= len(SCENE_TYPES):
        raise InputError(f"damaged summary: {scene} is no illumination class")
    star = header.integer("STAR_MAG", least=-99999) / 1000, header.integer("STAR_TEMP") / 10
    return {
        **label_identity(header.integer("ABS_ORBIT"), header.integer("STAR_ID"), *star),
        "scene_type": enumeration((), scene, SCENE_TYPES, "illumination of the limb"),
    }
