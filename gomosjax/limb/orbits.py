"""The images that follow one another along a track, stacked for tomography."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._driver.function import padded_alike
from gomosjax.limb.images import Prepared
from gomosjax.limb.inputs import Image
from gomosjax.limb.paths import POINT_RAD
from gomosjax.limb.tomography import REACH, Orbit
from gomosjax.physics.atmosphere.geodesy import local_axes

MOST_IMAGES = 192
_STEP_RAD, _LONGEST_PAUSE_S, _LEAST_ALIGNMENT = np.radians([0.4, 4.0]), 120.0, 0.85
_ORBIT_SIZES = (16, 48, 96, MOST_IMAGES)


def padded_images(images: Sequence[Image]) -> list[Image]:
    """Single images, or stacks of one length, in the same shapes."""
    if len({np.shape(image.optics.nm)[-1] for image in images}) > 1:
        raise InputError("the images have different numbers of wavelengths, and cannot be stacked")
    padded = []
    for image in padded_alike(
        images, with_zeros=("used", "basis", "shifts", "blur", "air_modes_used")
    ):
        blur = np.asarray(image.view.blur)
        # A new ray sees only itself.
        blur = blur + np.eye(blur.shape[-1]) * ~blur.any(axis=-1, keepdims=True)
        padded.append(image._replace(view=image.view._replace(blur=blur)))
    return padded


def _step_rad(one: Prepared, other: Prepared) -> float:
    """Between the tangent points, positive towards the sensor; NaN if they are no neighbours."""
    east, north, up = local_axes(*one.place[1:3]) @ other.place.up
    angle, bearing = np.arccos(min(up, 1.0)), np.arctan2(east, north)
    along = np.cos(bearing - np.radians(one.sensor_azimuth_deg))
    near = (
        _STEP_RAD[0] <= angle <= _STEP_RAD[1]
        and abs(other.place.seconds - one.place.seconds) < _LONGEST_PAUSE_S
    )
    return angle * np.sign(along) if near and abs(along) > _LEAST_ALIGNMENT else np.nan


def stretches(images: Iterator[Prepared]) -> Iterator[list[Prepared]]:
    """Runs of images along one track, in order. A run includes those that are not retrieved."""
    run: list[Prepared] = []
    for image in images:
        real = [each for each in run if each.image]
        if image.image and real:
            steps = [
                _step_rad(*pair)
                for pair in zip(real[-2:], [*real, image][-len(real[-2:]) :], strict=True)
            ]
            if len(real) == MOST_IMAGES or not steps[0] * steps[-1] > 0:
                yield run
                run = []
        run.append(image)
    yield run


def orbit_of(images: Sequence[Prepared]) -> Orbit:
    position = np.cumsum([0, *map(_step_rad, images[:-1], images[1:])])
    count, size = len(images), next(size for size in _ORBIT_SIZES if size >= len(images))
    own = np.minimum(np.arange(size), count - 1)
    neighbours = np.clip(own[:, None] + np.arange(-REACH, REACH + 1), 0, count - 1)
    hats = np.zeros((size, POINT_RAD.size, 2 * REACH + 1))
    for number in range(count):
        columns = REACH + np.unique(neighbours[number]) - number
        columns = columns[np.argsort(position[neighbours[number, columns]])]
        angle = position[neighbours[number, columns]] - position[number]
        hats[number][:, columns] = np.transpose(
            [np.interp(POINT_RAD, angle, u) for u in np.eye(angle.size)]
        )
    padded = padded_images([prepared.image for prepared in images if prepared.image])
    stacked = jax.tree.map(lambda *parts: np.stack(parts)[own], *padded)
    return Orbit(stacked, np.arange(size) < count, neighbours, hats)
