"""Pairs of measurements that are near in space and time, found with a k-d tree."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool
from scipy.spatial import cKDTree

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import label, quantity
from gomosjax._files.encodings import with_decoded_variables
from gomosjax._files.places import Places
from gomosjax.physics.atmosphere.geodesy import local_axes

MEAN_RADIUS_KM = 6371.0
MOST_PAIRS = 20_000_000
_SLACK = 1e-9  # so that a pair just on a limit is kept


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    distance_km: np.ndarray
    hours: np.ndarray
    """The first's time less the second's."""

    def take(self, index: np.ndarray) -> "Pairs":
        return Pairs._make(values[index] for values in self)

    def best(self, group: np.ndarray, *costs: np.ndarray) -> "Pairs":
        """Of each group, the pair with the least of the first cost; the others break ties."""
        order = np.lexsort((*costs[::-1], group))
        return self.take(order[np.unique(group[order], return_index=True)[1]])


def _inside(corners_deg: np.ndarray, points: Places) -> Bool[np.ndarray, " row"]:
    """From within a footprint, no half of the horizon is without a corner."""
    corners = local_axes(corners_deg[:, 0], corners_deg[:, 1])[2]
    east, north, _ = (corners * local_axes(*points[1:3])[:, :, None, :]).sum(axis=-1)
    bearing = np.sort(np.arctan2(east, north), axis=1)
    return np.diff(bearing, append=bearing[:, :1] + 2 * np.pi).max(axis=1) <= np.pi + _SLACK


def check_limits(distance_km: float | None, hours: float) -> None:
    if not 0 < hours < 1e6 or not (distance_km is None or 0 < distance_km <= 20_100):
        raise InputError("the hours must be from 0 to 1e6, and the distance from 0 to 20,100 km")


def find_pairs(first: Places, second: Places, distance_km: float | None, hours: float) -> Pairs:
    """All of them. Without a distance, the second must lie in the first's footprint."""
    check_limits(distance_km, hours)
    usable = [np.isfinite(places.seconds) for places in (first, second)]
    if distance_km is None:
        corners = local_axes(first.corners_deg[:, 0], first.corners_deg[:, 1])[2]
        reach = np.linalg.norm(corners - first.up[:, None], axis=2).max(axis=1)
        usable[0] &= reach < 0.5  # a wider one is a fill value
        if not usable[0].any():
            raise InputError(
                "footprints need latitude_bounds and longitude_bounds; give a distance"
            )
        chord = max(reach[usable[0]].max(), _SLACK)
    else:
        chord = 2 * np.sin(min(distance_km / MEAN_RADIUS_KM, np.pi) / 2)
    index = [np.flatnonzero(mask) for mask in usable]
    ups = [first.up, second.up]
    one, other = (
        cKDTree(np.c_[up[rows] / chord, places.seconds[rows] / (3600 * hours)], balanced_tree=False)
        for places, up, rows in zip((first, second), ups, index, strict=True)
    )
    if (count := one.count_neighbors(other, 1 + _SLACK, p=np.inf)) > MOST_PAIRS:
        raise InputError(f"about {count:,} pairs are that near; the limit is {MOST_PAIRS:,}")
    near = one.sparse_distance_matrix(other, 1 + _SLACK, p=np.inf, output_type="ndarray")
    near = near[np.lexsort((near["j"], near["i"]))]
    i, j = index[0][near["i"]], index[1][near["j"]]
    apart = np.linalg.norm(ups[0][i] - ups[1][j], axis=1)
    km = 2 * MEAN_RADIUS_KM * np.arcsin(np.minimum(apart / 2, 1))
    pairs = Pairs(i, j, km, (first.seconds[i] - second.seconds[j]) / 3600)
    pairs = pairs.take(apart <= chord * (1 + _SLACK))
    if distance_km is None:
        return pairs.take(_inside(first.corners_deg[pairs.first], second.take(pairs.second)))
    return pairs


def why_unpaired(rows: Places, references: Places, distance_km: float | None, hours: float) -> str:
    """For rows without a partner: how many had none in time, none in space, or never both."""
    count, seconds = rows.seconds.size, np.sort(references.seconds)
    if not seconds.size:
        return f"{count} had no usable reference at all"
    after = np.searchsorted(seconds, rows.seconds)
    nearest = seconds[np.clip([after - 1, after], 0, seconds.size - 1)]
    wait_h = np.abs(nearest - rows.seconds).min(axis=0) / 3600
    chord = cKDTree(references.up).query(rows.up)[0]
    km = 2 * MEAN_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
    late = wait_h > hours
    far = ~late if distance_km is None else ~late & (km > distance_km)
    reach = "their footprint" if distance_km is None else f"{distance_km:g} km"
    causes = []
    if late.any():
        least = f"the nearest is {wait_h[late].min():.3g} h away"
        causes.append(f"{late.sum()} had no reference within {hours:g} h ({least})")
    if far.any():
        least = f"the nearest is {km[far].min():.0f} km away"
        causes.append(f"{far.sum()} had one in time, but none within {reach} ({least})")
    if rest := count - late.sum() - far.sum():
        causes.append(f"{rest} had one in time and one within {reach}, but not the same one")
    return "; ".join(causes)


def collocate(
    first: xr.Dataset, second: xr.Dataset, *, distance_km: float | None, hours: float
) -> xr.Dataset:
    """Find every pair of rows that is near in space and time, without trying all pairs.

    Args:
        first: Rows with `datetime`, `latitude` and `longitude`. Nothing else is read.
        second: The same.
        distance_km: The most, on a sphere of 6371 km. None asks that the second lie within the
            first's footprint, which `latitude_bounds` and `longitude_bounds` give.
        hours: The most, either way.

    Returns:
        On `pair`: the row numbers `first` and `second`, `distance` and `time_difference`.

    Raises:
        InputError: A variable is missing, or over 20 million pairs are that near.
    """
    places = [Places.of(with_decoded_variables(rows)) for rows in (first, second)]
    pairs, dims = find_pairs(places[0], places[1], distance_km, hours), ["pair"]
    return xr.Dataset(
        {
            "first": label(dims, pairs.first, "row of the first dataset"),
            "second": label(dims, pairs.second, "row of the second"),
            "distance": quantity(dims, pairs.distance_km, "km", "between their centres"),
            "time_difference": quantity(dims, pairs.hours, "h", "first less second"),
        }
    )
