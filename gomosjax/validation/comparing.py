"""`compare`: satellite ozone against sondes, lidars, ground totals or another satellite."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import REMOVED, Inputs, Progress, Sources, joint_report
from gomosjax._files import flags
from gomosjax._files.concatenation import form_of, stack
from gomosjax._files.conventions import OZONE_COLUMN, label, quantity, values_in
from gomosjax._files.times import to_datetime
from gomosjax.validation.collocation import Pairs, check_limits, find_pairs, why_unpaired
from gomosjax.validation.comparison import paired, statistics
from gomosjax.validation.quantities import is_profile, ozone_name
from gomosjax.validation.regridding import is_layered
from gomosjax.validation.rows import Catalogue, groups, pieces
from gomosjax.validation.screening import removals

_NADIR_PROFILE, _TOTAL, _LIMB = (100.0, 2.0), (150.0, 12.0), (500.0, 12.0)  # km and hours


def _usual_limits(satellite: xr.Dataset, reference: xr.Dataset) -> tuple[float, float]:
    if not all(is_profile(rows, ozone_name(rows)) for rows in (satellite, reference)):
        return _TOTAL
    return _NADIR_PROFILE if is_layered(satellite) else _LIMB


def _form(pairs: xr.Dataset) -> tuple[object, ...]:
    """What pairs must share to be pooled. Layers are pooled by their number."""
    layers = pairs.sizes["vertical"] if "pressure_bounds" in pairs else None
    return form_of(pairs.satellite.variable), "altitude" in pairs, layers


def _has_ozone(
    rows: xr.Dataset, screen: bool, removed: Counter[str], among: np.ndarray | bool = True
) -> np.ndarray:
    """The references with any usable value, so that a useless one never takes a good one's place.

    What the others lost is counted here, since they are never read again.
    """
    kept, start = np.array(np.broadcast_to(among, rows.sizes["time"])), 0
    name = ozone_name(rows)
    for piece in pieces(rows, screen):
        own = kept[start : (start := start + piece.sizes["time"])]
        empty = own & np.isnan(piece[name].values).reshape(own.size, -1).all(axis=1)
        removed.update(removals(piece.isel(time=empty), name))
        own &= ~empty
    return kept


def _labelled(sides: Sequence[Catalogue], pairs: Pairs, reference: xr.Dataset) -> dict:
    places, count, rows = sides[0].places.take(pairs.first), pairs.first.size, ["time"]
    variables = {
        "datetime": label(rows, to_datetime(places.seconds), "of the satellite"),
        "latitude": quantity(rows, places.latitude_deg, "degree_north", "of the satellite"),
        "longitude": quantity(rows, places.longitude_deg, "degree_east", "of the satellite"),
        "distance": quantity(rows, pairs.distance_km, "km", "to the reference"),
        "time_difference": quantity(rows, pairs.hours, "h", "satellite less reference"),
    }
    for key, side, index in zip(("satellite", "reference"), sides, pairs[:2], strict=True):
        name = np.full(count, Path(side.name(index[0])).name)
        variables[f"{key}_source"] = label(rows, name, "input")
        variables[f"{key}_row"] = label(rows, side.row[index].astype(np.int32), "in that input")
    sites = reference.site_name.values if "site_name" in reference else ""
    variables["site_name"] = label(rows, np.broadcast_to(sites, count).astype(str), "the station")
    return variables


def compare(
    satellite: Inputs,
    reference: Inputs,
    *,
    distance_km: float | None = None,
    hours: float | None = None,
    footprint: bool = False,
    burst_hpa: float = 10.0,
    latitude_edges_deg: Sequence[float] = (-90.0, -30.0, 30.0, 90.0),
    requirement_percent: tuple[float, float] | None = None,
    screen: bool = True,
    validity: str | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Compare ozone with the nearest reference, as the retrieval would have seen that.

    Each satellite row gets the reference that is nearest in time. Flagged values are left out. A
    bad input is reported and skipped, as in `retrieve`.

    Args:
        satellite: Profiles or totals of one kind: files, folders, patterns or datasets.
        reference: Sondes, lidars, ground totals or other profiles, given in the same way.
        distance_km: The most. By default 500 for limb profiles, 100 for nadir ones, 150 for totals.
        hours: The most. By default 2 for nadir profiles, and otherwise 12.
        footprint: Instead of a distance, ask that the station lie within the ground pixel.
        burst_hpa: A sonde must have risen to this pressure.
        latitude_edges_deg: Of the bands of the statistics.
        requirement_percent: In the troposphere and the stratosphere. By default the Ozone CCI's 20
            and 15 for nadir profiles, which stand in for all profiles, and GCOS's 3 for totals.
        screen: Apply ESA's rules to GOMOS profiles, and physical limits to all others.
        validity: Which values are usable, of a flag whose meaning is not known; as in `grid`.
        progress: Called with the inputs done and their total.

    Returns:
        The pairs on `time`, and the median and percentiles of their differences on `band` and
        `level`. The attribute `unpaired` counts the rows that were not compared, by cause,
        and `removed_values` what screening took from the rows that were paired.

    Raises:
        InputError: A setting is wrong, or there are no pairs.
    """
    edges = [float(edge) for edge in latitude_edges_deg]
    if not 2 <= len(edges) <= 181 or not (np.diff([-90.1, *edges, 90.1]) > 0).all():
        raise InputError("the latitude edges must be 2 to 181 increasing values from -90 to 90")
    if footprint and distance_km is not None:
        raise InputError("give a distance or ask for footprints, not both")
    if not burst_hpa > 0 or not np.all(np.array(requirement_percent or 1) > 0):
        raise InputError("the burst pressure and the requirements must be positive")
    check_limits(distance_km, 1.0 if hours is None else hours)
    low: list[int] = []
    kinds: list[tuple[bool, bool]] = []

    def alike(rows: xr.Dataset) -> np.ndarray:
        kinds.append(
            (
                is_profile(rows, ozone_name(rows)),
                is_layered(rows) and is_profile(rows, OZONE_COLUMN),
            )
        )
        for flag in {"validity", f"{ozone_name(rows)}_validity"} & set(map(str, rows)):
            flags.check_known(rows, flag)
        if kinds[-1] != kinds[0]:
            raise InputError("it gives another kind of comparison than the first input")
        return np.array(True)

    def high_enough(rows: xr.Dataset) -> np.ndarray:
        if "burst_pressure" not in rows:
            return _has_ozone(rows, screen, sources[1].removed)
        kept = values_in(rows, "burst_pressure", "hPa") <= burst_hpa
        low.append(int(np.sum(~kept)))
        return kept & _has_ozone(rows, screen, sources[1].removed, among=kept)

    sources = [
        Sources(inputs, progress, any_name=True, validity=validity)
        for inputs in (satellite, reference)
    ]
    sides = Catalogue(sources[0], alike), Catalogue(sources[1], high_enough)
    usual_km, usual_hours = _usual_limits(sides[0].sample, sides[1].sample)
    distance_km, hours = None if footprint else distance_km or usual_km, hours or usual_hours
    criteria = f"{f'{distance_km:g} km' if distance_km else 'the footprint'} and {hours:g} h"
    pairs = find_pairs(sides[0].places, sides[1].places, distance_km, hours)
    pairs = pairs.best(pairs.first, np.abs(pairs.hours), pairs.distance_km)

    parts: list[xr.Dataset] = []
    numbers = []
    for group in groups((sides[0], pairs.first), (sides[1], pairs.second)):
        own = pairs.take(group)
        try:
            ground = sides[1].read(own.second[: 1 if np.ptp(own.second) == 0 else None], screen)
            part = paired(ground, sides[0].read(own.first, screen))
            if parts and _form(part) != _form(parts[0]):
                raise InputError("they give another kind of comparison than the first pair")
        except InputError as error:
            names = sides[0].name(own.first[0]), sides[1].name(own.second[0])
            sources[0].fail(f"{names[0]} with {names[1]}: {error}")
            continue
        kept = np.isfinite(part.difference.values).reshape(group.size, -1).any(axis=1)
        if kept.any():
            parts.append(part.assign(_labelled(sides, own, ground)).isel(time=kept))
            numbers.append(own.first[kept])
    alone = np.setdiff1d(np.arange(sides[0].row.size), pairs.first)
    causes = []
    if alone.size:
        places = sides[0].places.take(alone), sides[1].places
        causes.append(why_unpaired(*places, distance_km, hours))
    if empty := pairs.first.size - sum(map(len, numbers)):
        causes.append(f"{empty} had a partner, but no unflagged values in common with it")
    unpaired = f"of {sides[0].row.size} row(s), {'; '.join(causes)}" if causes else ""
    if not parts:
        found = f"{pairs.first.size} pairs lie within {criteria}"
        found += ", and none has values to compare" if pairs.first.size else ""
        if any(low):
            found += f"; {sum(low)} sondes ended below {burst_hpa:g} hPa"
        if removed := joint_report(sources).get(REMOVED):
            found += f"; screening removed {removed}"
        if failures := [message for side in sources for message in side.failures]:
            found += f"; {failures[0]}"
        raise InputError(f"{found}: {unpaired}" if unpaired else found)
    result = stack(parts).isel(time=np.argsort(np.concatenate(numbers)))
    attrs = {"collocation": criteria, "burst_hpa": burst_hpa, "sondes_too_low": np.int32(sum(low))}
    if unpaired:
        attrs["unpaired"] = unpaired
    result = result.assign(statistics(result, edges, requirement_percent))
    return result.assign_attrs(attrs | joint_report(sources))
