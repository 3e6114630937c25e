"""`merge`: several sensors into one record, by a recipe."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, NothingUsableError, printable
from gomosjax._base.recipe import RecipeLike
from gomosjax._driver.sources import Input, Inputs, Progress, Source, Sources, joint_report
from gomosjax._files import gridded
from gomosjax._files.concatenation import stack
from gomosjax._files.conventions import OZONE_DENSITY, quantity
from gomosjax._files.places import Places
from gomosjax._files.products import NADIR_OZONE, OZONE_ROWS, RECORD, TOTALS, content_of, for_users
from gomosjax.level3 import msr
from gomosjax.level3.anomalies import merge_anomalies
from gomosjax.level3.averaging import average
from gomosjax.level3.gridding import Averager
from gomosjax.level3.gto_ecv import merge_totals
from gomosjax.level3.l2_l2 import combine
from gomosjax.level3.recipe import (
    Combination,
    MergeRecipe,
    Stations,
    during,
    plain,
)
from gomosjax.level3.series import Series
from gomosjax.validation.collocation import find_pairs
from gomosjax.validation.rows import LAZILY, Catalogue, groups, pieces

MOST_SENSORS, MOST_PIXELS = 30, 30_000_000
Sensors = Mapping[str, Inputs] | Iterable[Input]


def _named(sensors: Sensors, recipe: MergeRecipe, reference: str | None) -> dict[str, Inputs]:
    """With the reference first."""
    if isinstance(sensors, str | os.PathLike | xr.Dataset):
        sensors = [sensors]
    if isinstance(sensors, Mapping):
        pairs = [(printable(str(name)), inputs) for name, inputs in sensors.items()]
    else:
        pairs = [
            (f"sensor-{n}" if isinstance(item, xr.Dataset) else printable(Path(item).stem), item)
            for n, item in enumerate(sensors, start=1)
        ]
    names = [plain(name) for name, _ in pairs]
    if not 0 < len(names) <= MOST_SENSORS or len(set(names)) < len(names) or not all(names):
        raise InputError(f"give 1 to {MOST_SENSORS} sensors, each with a name of its own")
    wanted = plain(reference or recipe.reference or "")
    if reference and wanted not in names:
        raise InputError(f"the reference {reference} is none of {', '.join(dict(pairs))}")
    return dict(sorted(pairs, key=lambda pair: plain(pair[0]) != wanted))


def _gridded(name: str, sources: Sources, opened: Iterable[tuple[Source, xr.Dataset]]) -> Series:
    parts: list[xr.Dataset] = []
    for source, dataset in opened:
        try:
            if content_of(dataset) != RECORD:
                raise InputError("it holds single rows, but the first input a gridded record")
            gridded.check_apart(record := gridded.as_record(dataset), parts)
            if record.attrs[gridded.PERIOD] == gridded.SIX_HOURLY:
                raise InputError("it holds fields every six hours; a merge takes days or months")
            Series(name, [record]).at(record.time.values[:1])  # to try its units
            parts.append(record)
        except InputError as error:
            sources.fail(f"{source.name}: {error}")
    sources.report(len(parts))
    series = Series(name, parts)
    sources.removed.update(series.removed())
    return series


def _series(name: str, sources: Sources, recipe: MergeRecipe, like: Series | None) -> Series:
    """Single rows are gridded as the recipe says."""
    opened = sources.opened(RECORD, *OZONE_ROWS, part=LAZILY)
    if (first := next(opened, None)) is None:
        sources.report(0)
    assert first and recipe.grid
    if content_of(first[1]) != RECORD:
        km = recipe.anomalies and recipe.anomalies.altitude_range_km
        levels = ("altitude", np.arange(km[0], km[1] + 1.0)) if km else None
        if like and "pressure_bounds" in like.first:
            bounds = like.first.pressure_bounds.values
            levels = "pressure", np.r_[bounds[0, 0], bounds[:, 1]]
        averager = Averager(recipe.grid, OZONE_DENSITY if km else None, levels)
        return Series(name, [average(averager, sources, chain([first], opened))])
    return _gridded(name, sources, chain([first], opened))


def _other(name: str, inputs: Inputs | None, everything: list[Sources]) -> Series | None:
    if inputs is None:
        return None
    everything.append(sources := Sources(inputs, any_name=True))
    return _gridded(name, sources, sources.opened(RECORD, part=LAZILY))


def _records(
    recipe: MergeRecipe,
    sources: dict[str, Sources],
    total: Series | None,
    reanalysis: Series | None,
) -> xr.Dataset:
    sensors: list[Series] = []
    for name, own in sources.items():
        try:
            series = _series(name, own, recipe, sensors[0] if sensors else None)
            if sensors:
                gridded.check_alike(series.first, sensors[0].first, "the reference's")
                if series.units != sensors[0].units:
                    raise InputError("its units differ from the reference's")
            sensors.append(series)
        except InputError as error:
            if not sensors:
                raise InputError(f"the reference {name}: {error}") from None
            if not (isinstance(error, NothingUsableError) and own.failures):
                own.fail(f"{name}: {error}")
    fail = next(iter(sources.values())).fail
    if recipe.adjustment:
        if reanalysis:
            like = sensors[0].first.assign_attrs({gridded.PERIOD: reanalysis.period})
            try:
                gridded.check_alike(reanalysis.first, like, "the reference's")
            except InputError as error:
                raise InputError(f"{reanalysis.name}: {error}") from None
        return merge_totals(recipe, sensors, reanalysis, fail)
    record = merge_anomalies(recipe, sensors, fail)
    if recipe.scaling and total:
        from gomosjax.level3.gop_ecv import scale_to_totals  # it loads optax

        return scale_to_totals(record, total, recipe.scaling)
    return record


def _pixels(sources: Sources, settings: Stations) -> Iterator[msr.Pixels]:
    for source, dataset in sources.opened(TOTALS, NADIR_OZONE, part=LAZILY):
        try:
            yield from [
                msr.Pixels.of(rows, settings) for rows in pieces(dataset, True, sources.removed)
            ]
        except InputError as error:
            sources.fail(f"{source.name}: {error}")


def _level2(recipe: MergeRecipe, sources: dict[str, Sources], ground: Sources) -> xr.Dataset:
    assert recipe.stations
    days = []
    for label, dataset in ground.read(TOTALS):
        try:
            days += [msr.Ground.of(rows) for rows in pieces(dataset, True, ground.removed)]
        except InputError as error:
            ground.fail(f"{label}: {error}")
    ground.report(len(days))
    network, corrected, count = msr.Ground.joined(days), {}, 0
    for name, own in sources.items():
        parts = []
        for part in _pixels(own, recipe.stations):
            time = np.datetime64("2000-01-01") + part.places.seconds.astype("timedelta64[s]")
            kept = during(recipe.sensor(name).period, time)
            parts.append([values[kept] for values in (*part.places, *part[1:])])
            if (count := count + kept.sum()) > MOST_PIXELS:
                raise InputError(f"there are over {MOST_PIXELS:,} pixels; take fewer years at once")
        try:
            own.report(len(parts))
            columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
            pixels = msr.Pixels(Places._make(columns[:4]), *columns[4:])
            corrected[name] = msr.correct(pixels, network, recipe.stations)
        except InputError as error:
            if not (isinstance(error, NothingUsableError) and own.failures):
                own.fail(f"{name}: {error}")
    if not corrected:
        raise InputError(next(iter(sources.values())).failures[-1])
    return msr.level2(corrected, recipe.stations)


def _combined(settings: Combination, sources: dict[str, Sources]) -> xr.Dataset:
    if len(sources) < 2:
        raise InputError("a combination needs two sensors or more")
    catalogues = [Catalogue(own) for own in sources.values()]
    count = catalogues[0].row.size
    matches, km = np.full((len(catalogues), count), -1), np.zeros(count)
    matches[0] = np.arange(count)
    for match, other in zip(matches[1:], catalogues[1:], strict=True):
        pairs = find_pairs(catalogues[0].places, other.places, settings.distance_km, settings.hours)
        pairs = pairs.best(pairs.first, pairs.distance_km, np.abs(pairs.hours))
        match[pairs.first] = pairs.second
        km[pairs.first] = np.maximum(km[pairs.first], pairs.distance_km)
    matches, parts, numbers = matches[:, (matches >= 0).all(axis=0)], [], []
    for group in groups(*zip(catalogues, matches, strict=True)):
        sides = list(zip(catalogues, matches[:, group], strict=True))
        try:
            part = combine(
                [catalogue.read(index, screen=True) for catalogue, index in sides], settings
            )
        except InputError as error:
            names = " with ".join(catalogue.name(index[0]) for catalogue, index in sides)
            next(iter(sources.values())).fail(f"{names}: {error}")
            continue
        numbers.append(matches[0, group])
        distance = quantity(["time"], km[numbers[-1]], "km", "to the furthest of the others")
        parts.append(part.assign(distance=distance))
    if not parts:
        limits = f"{settings.distance_km:g} km and {settings.hours:g} h"
        raise InputError(f"{matches.shape[1]} rows have partners within {limits}; none is usable")
    return stack(parts).isel(time=np.argsort(np.concatenate(numbers)))


def merge(
    sensors: Sensors,
    *,
    recipe: RecipeLike,
    reference: str | None = None,
    total: Inputs | None = None,
    reanalysis: Inputs | None = None,
    ground: Inputs | None = None,
    validity: str | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Merge the ozone of several sensors.

    A bad input, or a sensor that cannot be tied to the others, is reported and skipped.

    Args:
        sensors: For each name, its files, folders, patterns or datasets; or a list, with one input
            a sensor. Single rows are gridded first, if the recipe merges gridded records.
        recipe: `gto-ecv`, `sage-cci-omps`, `megridop`, `gop-ecv`, `msr`, `l2-l2`, or whatever else
            `load_recipe` takes.
        reference: The sensor that the others are tied to. By default the recipe's, if it is among
            them, and otherwise the first.
        total: For `gop-ecv`, the monthly total ozone to scale to.
        reanalysis: For `gto-ecv`, a record on the same grid that extends it backward.
        ground: For `msr`, the daily totals of Dobsons and Brewers.
        validity: Which values are usable, of a flag whose meaning is not known; as in `grid`.
        progress: Called with a sensor's inputs done and their total.

    Raises:
        InputError: A setting is wrong, or the reference is not usable.
    """
    settings = MergeRecipe.load(recipe)
    recipe_name = settings.name
    for name, given, table, needed in (
        ("total", total, settings.scaling, True),
        ("ground", ground, settings.stations, True),
        ("reanalysis", reanalysis, settings.adjustment, False),
    ):
        if (given is not None and not table) or (given is None and table and needed):
            raise InputError(
                f"{recipe_name}: this recipe {'needs' if table else 'takes no'} `{name}`"
            )
    if reference and settings.anomalies:
        settings = replace(settings, anomalies=replace(settings.anomalies, level_from=()))
    named = _named(sensors, settings, reference)
    sources = {
        name: Sources(inputs, progress, any_name=True, validity=validity)
        for name, inputs in named.items()
    }
    everything = list(sources.values())
    if ground is not None:
        everything.append(Sources(ground, progress, any_name=True, validity=validity))
        result = _level2(settings, sources, everything[-1])
    elif settings.combination:
        result = _combined(settings.combination, sources)
    else:
        others = {"the total": total, "the reanalysis": reanalysis}
        result = _records(
            settings, sources, *(_other(*pair, everything) for pair in others.items())
        )
    names = list(map(str, result.sensor.values)) if "sensor" in result.coords else list(named)
    attrs = {"recipe": recipe_name, "recipe_toml": settings.to_toml()}
    attrs |= {"title": f"Ozone merged by {attrs['recipe']}", "sensor": ", ".join(names)}
    if ground is None:
        attrs["reference_sensor"] = names[0]
    return for_users(result.assign_attrs(attrs | joint_report(everything)))
