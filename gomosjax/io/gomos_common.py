"""The variables that all three GOMOS products give in the same way."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gomosjax.conventions import SCENE_TYPES, enumeration, label, quantity
from gomosjax.errors import InputError
from gomosjax.io.envisat import Product, Records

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


def identity(product: Product, summary: Records) -> dict[str, xr.Variable]:
    """The orbit, the star and the illumination."""
    header = product.header
    scene = summary["obs_illum_cond" if product.version else "limb_flag"]
    if scene >= len(SCENE_TYPES):
        raise InputError(f"damaged summary: {scene} is no illumination class")
    magnitude = header.integer("STAR_MAG", least=-99999) / 1000
    return {
        "orbit_index": label((), np.int32(header.integer("ABS_ORBIT")), "absolute orbit"),
        "scene_type": enumeration((), scene, SCENE_TYPES, "illumination of the limb"),
        "star_id": label((), np.int32(header.integer("STAR_ID")), "GOMOS catalogue; 0 if unknown"),
        "star_magnitude": quantity((), magnitude, "1", "visual magnitude"),
        "star_temperature": quantity((), header.integer("STAR_TEMP") / 10, "K", "of the star"),
    }
