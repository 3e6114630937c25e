"""Averaging ground pixels along and across the track: OPERA's ATCT co-adding."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gomosjax.nadir.measurements import Channels, Measurement
from gomosjax.physics.atmosphere.geodesy import local_axes

_FORWARD_SUBINDICES = 12  # of GOME-2's 16; the rest are the fast sweep back
_LONGEST_SCAN_S = 9.0


def scan_places(
    pixels: Iterable[tuple[np.datetime64, int]], along: int
) -> Iterator[tuple[int, int]]:
    """From each pixel's time and subindex, its line and its place in that. A gap ends a block."""
    line, place, last = 0, 0, None
    for time, subindex in pixels:
        if last is not None:
            if not abs(time - last[0]) < np.timedelta64(int(_LONGEST_SCAN_S), "s"):
                line, place = (line // along + 1) * along, 0
            elif subindex < last[1]:
                line, place = line + 1, 0
            else:
                place += 1
        yield line, place
        last = time, subindex


def coadd(
    pixels: Iterable[Measurement], along: int, across: int, usable: Callable[[Measurement], bool]
) -> list[Measurement]:
    """Blocks of forward pixels become one. Others, and any that are not `usable`, stay single.

    Pixels must come in the order of the scan, and whole scans.
    """
    blocks: dict[tuple[int, ...], list[Measurement]] = defaultdict(list)
    pixels = list(pixels)
    places = scan_places(((pixel.time, pixel.subindex) for pixel in pixels), along)
    for count, (pixel, (line, place)) in enumerate(zip(pixels, places, strict=True)):
        joins = 0 <= pixel.subindex < _FORWARD_SUBINDICES and usable(pixel)
        blocks[(line // along, place // across) if joins else (count,)].append(pixel)
    return [_average(block) if len(block) > 1 else block[0] for block in blocks.values()]


def _mean(values: Iterable[float | np.ndarray], weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Over the first axis, of what is known."""
    array = np.array(list(values))
    weights = np.where(np.isfinite(array), np.nan_to_num(weights), 0)
    with np.errstate(invalid="ignore"):
        return (weights * np.nan_to_num(array)).sum(axis=0) / weights.sum(axis=0)


def _average(block: list[Measurement]) -> Measurement:
    wavelength_nm, value, sigma = np.swapaxes([pixel.radiance for pixel in block], 0, 1)
    # A band that integrates longer repeats its values, and averaging those removes no noise.
    same, known = value[:, None] == value[None, :], np.isfinite(value).sum(axis=0)
    variance = np.where(same, sigma[:, None] * sigma[None, :], 0).sum(axis=(0, 1))
    radiance = Channels(
        _mean(wavelength_nm), _mean(value), np.sqrt(variance) / np.maximum(known, 1)
    )
    cloudy = np.array([pixel.scene["cloud_fraction"] for pixel in block])
    scene = {
        key: float(
            _mean(
                (p.scene[key] for p in block),
                cloudy if key in ("cloud_hpa", "cloud_albedo") else 1.0,
            )
        )
        for key in block[0].scene
    }
    x, y, z = _mean(local_axes(pixel.latitude_deg, pixel.longitude_deg)[2] for pixel in block)
    first = block[0]
    return first._replace(
        time=first.time + np.mean([pixel.time - first.time for pixel in block]),
        latitude_deg=np.degrees(np.arctan2(z, np.hypot(x, y))),
        longitude_deg=np.degrees(np.arctan2(y, x)),
        angles_deg=_mean(pixel.angles_deg for pixel in block),
        scene=scene,
        sounding=_mean(pixel.sounding for pixel in block),
        radiance=radiance,
        members=len(block),
        noise_share=np.sqrt(same.sum(axis=(0, 1))) / np.maximum(known, 1),
        corners_deg=_outer_corners(block),
    )


def _outer_corners(block: list[Measurement]) -> np.ndarray:
    """Of each corner, the copy that lies furthest from the middle of the block."""
    corners_deg = np.array([pixel.corners_deg for pixel in block])
    up = local_axes(corners_deg[:, 0], corners_deg[:, 1])[2]
    furthest = (up @ up.mean(axis=(0, 1))).argmin(axis=0)
    return corners_deg[furthest, :, np.arange(4)].T + 0 * corners_deg.sum()
