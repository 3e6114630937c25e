"""The Level 2 step of the MSR: satellite totals brought to the ground network (ATBD, 2.3.1)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_COLUMN, label, quantity, values_in
from gomosjax._files.places import Places
from gomosjax._files.times import to_datetime
from gomosjax.level3.recipe import Stations
from gomosjax.validation.collocation import Pairs, find_pairs
from gomosjax.validation.smoothing import total_du

_TEMPERATURE = "O3_effective_temperature"
_YEAR_S = 365.25 * 86400
_OVERPASS_S = 1200.0  # pixels further apart in time than this belong to two orbits
_MOST_SOLAR_DEG = 85.0
_CLIPPINGS = 5
TERMS = {
    "solar": "1 / cos(solar zenith angle) - 1",
    "viewing": "viewing zenith angle in degrees",
    "time": "years since 2000",
    "temperature": "effective temperature less 226.85 K",
}


class Pixels(NamedTuple):
    places: Places
    total_du: Float[np.ndarray, " row"]
    error_du: Float[np.ndarray, " row"]
    temperature_k: Float[np.ndarray, " row"]
    terms: Float[np.ndarray, "row term"]
    """In the order of the recipe's."""

    @classmethod
    def of(cls, rows: xr.Dataset, settings: Stations) -> "Pixels":
        """Those with a total and all that the correction needs."""
        places, total = Places.of(rows), total_du(rows)

        def column(units: str, *names: str) -> np.ndarray:
            return values_in(rows, next((n for n in names if n in rows), names[0]), units)

        errors = [
            f"{stem}_uncertainty" for stem in ("O3_total_column_number_density", OZONE_COLUMN)
        ]
        error = column("DU", *errors) if rows.keys() & errors else np.nan * total
        kelvin = np.nan * total
        if _TEMPERATURE in rows or "temperature" in settings.terms or settings.dobson_per_k:
            kelvin = column("K", _TEMPERATURE)
        terms = {"time": places.seconds / _YEAR_S, "temperature": kelvin - 226.85}
        if "solar" in settings.terms:
            angle = column("degree", "solar_zenith_angle")
            angle = np.where(angle < _MOST_SOLAR_DEG, angle, np.nan)
            terms["solar"] = 1 / np.cos(np.radians(angle)) - 1
        if "viewing" in settings.terms:
            terms["viewing"] = column("degree", "viewing_zenith_angle", "sensor_zenith_angle")
        table = np.column_stack([places.seconds, total, *(terms[name] for name in settings.terms)])
        kept = np.isfinite(table).all(axis=1) & (total > 0)
        error = error if error.ndim == 1 else np.nan * total
        places = places._replace(corners_deg=np.empty((total.size, 0, 0)))
        return cls(places.take(kept), total[kept], error[kept], kelvin[kept], table[kept, 2:])


class Ground(NamedTuple):
    places: Places
    total_du: Float[np.ndarray, " day"]
    station: np.ndarray
    """The site and its instrument, since each instrument has an offset of its own."""
    is_dobson: np.ndarray

    @classmethod
    def of(cls, rows: xr.Dataset) -> "Ground":
        if not {"site_name", "sensor_name"} <= rows.keys():
            raise InputError("the ground data must have site_name and sensor_name, as WOUDC's do")
        sensor, total = np.char.lower(rows.sensor_name.values.astype(str)), total_du(rows)
        is_dobson, places = np.char.find(sensor, "dobson") >= 0, Places.of(rows)
        kept = (is_dobson | (np.char.find(sensor, "brewer") >= 0)) & np.isfinite(
            total + places.seconds
        )
        station = np.char.add(
            np.char.lower(rows.site_name.values.astype(str)), np.char.add(" ", sensor)
        )
        return cls(places.take(kept), total[kept], station[kept], is_dobson[kept])

    @classmethod
    def joined(cls, parts: Sequence["Ground"]) -> "Ground":
        places, *others = zip(*parts, strict=True)
        whole = cls(
            Places._make(map(np.concatenate, zip(*places, strict=True))),
            *map(np.concatenate, others),
        )
        if not whole.total_du.size:
            raise InputError("the ground data have no Dobson or Brewer totals")
        return whole


def overpasses(pixels: Pixels, ground: Ground, distance_km: float) -> Pairs:
    """For each day at a station, the nearest pixel of the orbit with the smallest error."""
    pairs = find_pairs(pixels.places, ground.places, distance_km, 24.0)
    ahead_s = 240 * ((ground.places.longitude_deg[pairs.second] + 180) % 360 - 180)
    seconds = pixels.places.seconds[pairs.first]
    days = [(s + ahead_s) // 86400 for s in (seconds, ground.places.seconds[pairs.second])]
    order = np.lexsort((seconds, pairs.second))
    pairs = pairs.take(order[(days[0] == days[1])[order]])
    fresh = np.diff(pairs.second, prepend=-1) != 0
    fresh |= np.diff(pixels.places.seconds[pairs.first], prepend=-np.inf) > _OVERPASS_S
    pairs = pairs.best(fresh.cumsum(), pairs.distance_km)
    error_du = np.nan_to_num(pixels.error_du[pairs.first], nan=np.inf)
    return pairs.best(pairs.second, error_du, pairs.distance_km)


class Bias(NamedTuple):
    """Satellite less ground is `coefficients` times (1, terms), plus each station's offset."""

    coefficients: Float[np.ndarray, " coefficient"]
    covariance: Float[np.ndarray, "coefficient coefficient"]
    offset_du: Float[np.ndarray, " overpass"]
    used: np.ndarray


def _fit(difference: np.ndarray, terms: np.ndarray, station: np.ndarray, used: np.ndarray) -> Bias:
    count = np.bincount(station, used)
    share, present = used / np.maximum(count, 1)[station], count > 0
    table = np.c_[terms, difference]
    means = np.stack([np.bincount(station, share * column) for column in table.T], axis=1)
    within = (table - means[station])[used]
    size = within[:, :-1].std(axis=0)
    varies = np.flatnonzero(size > 1e-9 * (1 + np.abs(terms).max(axis=0, initial=0)))
    design = within[:, varies] / size[varies]
    freedom = used.sum() - present.sum() - varies.size
    if freedom < 5 or (varies.size and np.linalg.cond(design) > 1e6):
        raise InputError(f"its {used.sum()} overpasses cannot tell the terms apart; fit fewer")
    gain = np.zeros((terms.shape[1], used.sum()))
    gain[varies] = np.linalg.pinv(design) / size[varies, None]
    slopes = gain @ within[:, -1]
    residual = within[:, -1] - within[:, :-1] @ slopes
    # Each overpass brings its own residual, for the scatter grows with the solar angle.
    of_slopes = (gain * residual**2) @ gain.T * used.sum() / freedom
    offsets = means[:, -1] - means[:, :-1] @ slopes
    network = offsets[present].mean()
    spread = offsets[present].var(ddof=1) / present.sum() if present.sum() > 1 else np.nan
    lever = np.vstack([-means[present, :-1].mean(axis=0), np.eye(slopes.size)])
    covariance = lever @ of_slopes @ lever.T
    covariance[0, 0] += spread
    return Bias(np.r_[network, slopes], covariance, (offsets - network)[station], used)


def fit_bias(
    difference_du: np.ndarray, terms: np.ndarray, station: np.ndarray, settings: Stations
) -> Bias:
    """The stations' offsets sum to zero, so that all of them together set the level."""
    number = np.unique(station, return_inverse=True)[1]
    used = enough = np.bincount(number)[number] >= settings.least_overpasses
    if not enough.any():
        raise InputError(
            f"it has {number.size} overpasses, and no station has {settings.least_overpasses}"
        )
    for _ in range(_CLIPPINGS):
        bias = _fit(difference_du, terms, number, used)
        residual = difference_du - bias.coefficients[0] - terms @ bias.coefficients[1:]
        size = np.abs(residual - bias.offset_du)
        used = enough & (size <= settings.outlier_sigmas * 1.4826 * np.median(size[enough]) + 1e-9)
    return bias


class Corrected(NamedTuple):
    rows: dict[str, np.ndarray]
    passes: dict[str, np.ndarray]
    bias: Bias


def correct(pixels: Pixels, ground: Ground, settings: Stations) -> Corrected:
    pairs = overpasses(pixels, ground, settings.distance_km)
    ground_du, kelvin = ground.total_du[pairs.second], pixels.temperature_k[pairs.first]
    if settings.dobson_per_k:
        factor = 1 - settings.dobson_per_k * (kelvin - settings.dobson_reference_k)
        ground_du = np.where(ground.is_dobson[pairs.second], factor * ground_du, ground_du)
    pairs, ground_du = pairs.take(np.isfinite(ground_du)), ground_du[np.isfinite(ground_du)]
    station, satellite_du = ground.station[pairs.second], pixels.total_du[pairs.first]
    bias = fit_bias(satellite_du - ground_du, pixels.terms[pairs.first], station, settings)
    design = np.c_[np.ones(len(pixels.terms)), pixels.terms]
    bias_du = design @ bias.coefficients
    rows = {
        "seconds": pixels.places.seconds,
        "latitude": pixels.places.latitude_deg,
        "longitude": pixels.places.longitude_deg,
        "total": pixels.total_du - bias_du,
        "error": pixels.error_du,
        "correction": -bias_du,
        "correction_error": np.sqrt(((design @ bias.covariance) * design).sum(axis=1)),
    }
    passes = {
        "seconds": pixels.places.seconds[pairs.first],
        "station": station,
        "distance": pairs.distance_km,
        "satellite": satellite_du,
        "ground": ground_du,
        "correction": -bias_du[pairs.first],
        "offset": np.where(bias.used, bias.offset_du, np.nan),
    }
    return Corrected(rows, passes, bias)


def level2(sensors: dict[str, Corrected], settings: Stations) -> xr.Dataset:
    """All sensors' corrected totals in the order of time, with the fits and their overpasses."""

    def table(part: str) -> dict[str, np.ndarray]:
        own = [dict(getattr(each, part)) for each in sensors.values()]
        for number, columns in enumerate(own):
            columns["sensor"] = np.full(columns["seconds"].size, number, np.int16)
        joined = {key: np.concatenate([columns[key] for columns in own]) for key in own[0]}
        order = np.argsort(joined["seconds"], kind="stable")
        return {key: values[order] for key, values in joined.items()}

    rows, passes = table("rows"), table("passes")
    each, over, fit = ["time"], ["overpass"], ["sensor", "term"]
    biases = [sensor.bias for sensor in sensors.values()]
    return xr.Dataset(
        {
            "datetime": label(each, to_datetime(rows["seconds"]), "UTC"),
            "latitude": quantity(each, rows["latitude"], "degree_north", "of the ground pixel"),
            "longitude": quantity(each, rows["longitude"], "degree_east", "of the ground pixel"),
            "sensor_index": label(each, rows["sensor"], "place along `sensor`"),
            OZONE_COLUMN: quantity(each, rows["total"], "DU", "corrected total ozone"),
            f"{OZONE_COLUMN}_uncertainty": quantity(each, rows["error"], "DU", "the satellite's"),
            "correction": quantity(each, rows["correction"], "DU", "that was added"),
            "correction_uncertainty": quantity(each, rows["correction_error"], "DU", "1 sigma"),
            "sensor": label(["sensor"], list(sensors), "the inputs"),
            "term": label(["term"], ["constant", *settings.terms], "of the regression"),
            "term_meaning": label(
                ["term"], ["1", *(TERMS[term] for term in settings.terms)], "its variable"
            ),
            "bias": quantity(fit, [b.coefficients for b in biases], "DU", "for one of the term"),
            "bias_uncertainty": quantity(
                fit, [np.sqrt(np.diag(b.covariance)) for b in biases], "DU", "1 sigma"
            ),
            "overpass_datetime": label(over, to_datetime(passes["seconds"]), "of the satellite"),
            "overpass_sensor_index": label(over, passes["sensor"], "place along `sensor`"),
            "overpass_station": label(over, passes["station"], "site and instrument"),
            "overpass_distance": quantity(over, passes["distance"], "km", "to the pixel's centre"),
            "overpass_satellite": quantity(over, passes["satellite"], "DU", "not corrected"),
            "overpass_ground": quantity(over, passes["ground"], "DU", "a Dobson's is corrected"),
            "overpass_correction": quantity(over, passes["correction"], "DU", "of the satellite"),
            "overpass_station_offset": quantity(
                over, passes["offset"], "DU", "satellite less station; NaN if left out of the fit"
            ),
        }
    )
