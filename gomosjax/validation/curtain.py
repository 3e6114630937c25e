"""The ozone of a whole orbit, by latitude and altitude."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files import flags
from gomosjax._files.conventions import (
    DU_PER_MPA,
    OZONE_COLUMN,
    OZONE_DENSITY,
    OZONE_RATIO,
    rows_of,
    values_in,
)
from gomosjax._files.limits import fills_of

_MOST_ROWS = 5000
_WIDEST_PER_CENT = 30.0
_TOP_HPA = 0.1
_PPMV, _DENSITY = "ozone (ppmv)", "ozone (cm$^{-3}$)"


def _levels(profiles: xr.Dataset, name: str, units: str) -> np.ndarray:
    return rows_of(profiles, name, units, "vertical")


def _unflagged(profiles: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """A flag that is not understood hides nothing, for a figure states no result."""
    values = np.where(fills_of(name, profiles.variables[name]), np.nan, values)
    if f"{name}_validity" not in profiles or not flags.is_known(profiles, f"{name}_validity"):
        return values
    flagged = flags.flagged(profiles, f"{name}_validity").values
    return np.where(flagged.reshape(len(values), -1), np.nan, values)


def _quantities(profiles: xr.Dataset) -> dict[str, np.ndarray]:
    """Each way in which ozone on altitudes can be shown, by its label."""
    found = {}
    if OZONE_RATIO in profiles:
        found[_PPMV] = _unflagged(profiles, OZONE_RATIO, _levels(profiles, OZONE_RATIO, "ppmv"))
    if OZONE_DENSITY in profiles:
        cm3 = _unflagged(profiles, OZONE_DENSITY, _levels(profiles, OZONE_DENSITY, "molec/cm3"))
        if "number_density" in profiles:
            found[_PPMV] = 1e6 * cm3 / _levels(profiles, "number_density", "molec/cm3")
        found[_DENSITY] = cm3
    return found


def _bounds(centres: np.ndarray) -> np.ndarray:
    """Halfway to the neighbours, for each row of centres that may end in NaN."""
    below = np.diff(centres, axis=-1, prepend=np.nan) / 2
    above = np.diff(centres, axis=-1, append=np.nan) / 2
    below, above = np.where(np.isnan(below), above, below), np.where(np.isnan(above), below, above)
    return np.stack([centres - below, centres + above], axis=-1)


def _along_track(axes: Axes, latitude_deg: np.ndarray) -> np.ndarray:
    """The left and right edge of each row. A track that turns is drawn in its own order."""
    steps_deg = np.diff(latitude_deg)
    if (steps_deg > 0).all() or (steps_deg < 0).all():
        axes.set_xlabel("latitude (degrees)")
        # A gap in the track stays empty.
        reach_deg = np.median(np.abs(steps_deg))
        centres_deg = latitude_deg[:, None]
        return _bounds(latitude_deg).clip(centres_deg - reach_deg, centres_deg + reach_deg)
    ticks = np.unique(np.linspace(0, latitude_deg.size - 1, 9).round().astype(int))
    axes.set_xticks(ticks, [f"{latitude_deg[tick]:.0f}" for tick in ticks])
    axes.set_xlabel("latitude (degrees), in the order of the rows")
    return _bounds(np.arange(1.0 * latitude_deg.size))


def draw_cells(
    axes: Axes, latitude_deg: np.ndarray, bounds: np.ndarray, values: np.ndarray, label: str
) -> PolyCollection:
    """`bounds` are the bottom and the top of each value."""
    sides = np.broadcast_to(_along_track(axes, latitude_deg)[:, None], bounds.shape)
    corners = np.stack([sides[..., [0, 1, 1, 0]], bounds[..., [0, 0, 1, 1]]], axis=-1)
    shown = np.isfinite(values) & np.isfinite(corners).all(axis=(2, 3))
    if not shown.any():
        raise InputError("it has no unflagged ozone to draw")
    cells = PolyCollection(list(corners[shown]), array=values[shown], antialiased=False)
    cells.set_rasterized(True)
    cells.set_clim(0, np.percentile(values[shown], 99.5))
    axes.add_collection(cells)
    axes.margins(0)
    axes.autoscale_view()
    axes.figure.colorbar(cells, ax=axes, label=label)
    return cells


def _draw_layers(axes: Axes, profiles: xr.Dataset, latitude_deg: np.ndarray) -> None:
    du = _unflagged(profiles, OZONE_COLUMN, _levels(profiles, OZONE_COLUMN, "DU"))
    hpa = np.broadcast_to(values_in(profiles, "pressure_bounds", "hPa"), (*du.shape, 2))
    mpa = du / DU_PER_MPA / np.abs(np.log(hpa[..., 0] / hpa[..., 1]))
    draw_cells(axes, latitude_deg, hpa, mpa, "ozone (mPa)")
    axes.set(yscale="log", ylim=(np.nanmax(hpa), _TOP_HPA), ylabel="pressure (hPa)")


def _at(km: np.ndarray, own_km: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.argsort(own_km)[: np.isfinite(own_km).sum()]
    if not order.size:
        return np.full(km.shape, np.nan)
    return np.interp(km, own_km[order], values[order], left=np.nan, right=np.nan)


def draw_curtain(figure: Figure, profiles: xr.Dataset, reference: xr.Dataset | None) -> None:
    """With a reference of one row, or one for each, the difference from it is drawn below."""
    count = profiles.sizes["time"]
    if not 2 <= count <= _MOST_ROWS:
        raise InputError(f"a curtain needs 2 to {_MOST_ROWS} rows, and it has {count}")
    latitude_deg, ours = rows_of(profiles, "latitude", "degree"), _quantities(profiles)
    figure.set_size_inches(10, 4.5 if reference is None else 8)
    panels = figure.subplots(1 if reference is None else 2, squeeze=False)[:, 0]
    if not ours:
        if OZONE_COLUMN not in profiles or "vertical" not in profiles[OZONE_COLUMN].dims:
            raise InputError("a curtain needs profiles of ozone")
        if reference is not None:
            raise InputError("a curtain of layers takes no truth; `compare` sets them against one")
        _draw_layers(panels[0], profiles, latitude_deg)
        return

    theirs = ours if reference is None else _quantities(reference)
    if (label := next((label for label in ours if label in theirs), None)) is None:
        raise InputError("the truth has no ozone on altitudes that it can be set against")
    km = _levels(profiles, "altitude", "km")
    draw_cells(panels[0], latitude_deg, _bounds(km), ours[label], label)
    if reference is not None:
        rows = np.arange(count) % reference.sizes["time"]
        own_km, values = _levels(reference, "altitude", "km")[rows], theirs[label][rows]
        true = np.array(list(map(_at, km, own_km, values)))
        per_cent = 100 * (ours[label] / np.where(true > 0, true, np.nan) - 1)
        cells = draw_cells(panels[1], latitude_deg, _bounds(km), per_cent, "difference (%)")
        cells.set(cmap="RdBu_r", clim=(-_WIDEST_PER_CENT, _WIDEST_PER_CENT))
        panels[1].set_ylim(panels[0].get_ylim())
    for axes in panels:
        axes.set_ylabel("altitude (km)")
