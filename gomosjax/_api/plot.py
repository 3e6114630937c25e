"""`plot`: choose the row and the drawing, and title it."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gomosjax._api.retrieve import retrieve
from gomosjax._base.errors import InputError
from gomosjax._files.atomic import replacing
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_DENSITY, RETRIEVED_TEMPERATURE
from gomosjax._files.gridded import key_of
from gomosjax._files.products import (
    BENDING_ANGLES,
    COMPARISON,
    LEVEL1B,
    LIMB_SPECTRA,
    NADIR_OZONE,
    NADIR_SPECTRA,
    OZONE_PROFILES,
    PROFILES,
    RECORD,
    SOFT_CALIBRATION,
    SOLAR_SPECTRA,
    SONDES,
    THERMAL_SPECTRA,
    TOTALS,
    content_of,
    read,
)
from gomosjax.level3.plots import draw_record
from gomosjax.limb.plots import draw_image
from gomosjax.nadir.plots import draw_nadir
from gomosjax.occultation.level1.records import split_occultations
from gomosjax.occultation.plots.diagnosis import draw_diagnosis
from gomosjax.occultation.plots.profiles import draw_kernels, draw_profiles
from gomosjax.occultation.plots.spectra import draw_spectra
from gomosjax.occultation.plots.temperature import draw_temperature, draw_temperature_kernels
from gomosjax.validation.curtain import draw_curtain
from gomosjax.validation.plots import draw_comparison, draw_other_profile, draw_totals
from gomosjax.validation.quantities import as_rows, ozone_name
from gomosjax.validation.smoothing import smooth

Product = xr.Dataset | str | os.PathLike[str]
ALTITUDES_KM = (20.0, 30.0, 45.0, 60.0)
_FORMATS = (".png", ".pdf", ".svg")


class _NotebookFigure(Figure):
    """Shows in a notebook, though it is made without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _open(product: Product) -> xr.Dataset:
    return as_rows(product if isinstance(product, xr.Dataset) else read(product))


def _as_truth(reference: xr.Dataset, row: xr.Dataset) -> xr.Dataset:
    """A sonde or another producer's profile, on the levels or layers of one of ours."""
    name = ozone_name(as_rows(row))
    seen = smooth(reference, row).isel(time=0)
    if "vertical" not in seen.dims:
        raise InputError("a total is not drawn against a profile; `compare` sets them side by side")
    if name == OZONE_COLUMN:  # the kernel needs every layer, so the prior continues the reference
        return row[["pressure_bounds"]].assign({name: seen.unsmoothed})
    return row[["altitude"]].assign({name: seen.unsmoothed.where(seen.coverage > 0)})


def _pick(dataset: xr.Dataset, row: int) -> xr.Dataset:
    parts = split_occultations(dataset) if content_of(dataset) == LEVEL1B else None
    count = len(parts) if parts else dataset.sizes["time"]
    if not -count <= row < count:
        raise InputError(f"it has no row {row}, only 0 to {count - 1}")
    return parts[row] if parts else dataset.isel(time=row)


def _title(row: xr.Dataset, placed: bool = True) -> str:
    def middle(name: str) -> Any:
        values = row[name].values[row[name].notnull().values] if name in row else np.array([])
        return values[values.size // 2] if values.size else None

    time = middle("datetime" if "datetime" in row else "datetime_start")
    facts = {
        "{} UTC": None if time is None else str(time)[:16].replace("T", " "),
        "latitude {:.1f}°": middle("latitude") if placed else None,
        "longitude {:.1f}°": middle("longitude") if placed else None,
        "star of magnitude {:.1f}": middle("star_magnitude") if placed else None,
        "recipe {}": row.attrs.get("recipe"),
    }
    known = ", ".join(form.format(fact) for form, fact in facts.items() if fact is not None)
    return f"{middle('source_product') or row.attrs.get('source_product', '')}\n{known}"


def plot(
    product: Product,
    kind: Literal["profiles", "kernels", "spectra", "curtain", "diagnosis"] | None = None,
    *,
    row: int = 0,
    truth: Product | None = None,
    altitudes_km: Sequence[float] | None = None,
) -> Figure:
    """Draw one occultation, ground pixel or sonde; or a whole orbit, comparison or record.

    Args:
        product: A dataset or a file that `read` takes.
        kind: `profiles` with their errors, averaging `kernels`, `spectra` with their fits and
            residuals, or a `curtain` of all rows' ozone by latitude and altitude. The default is
            the profiles if there are any, else the spectra. A `diagnosis` shows whether an
            occultation meets our assumptions; Level 1b is retrieved for it by the default recipe.
        row: Which one, counted from 0.
        truth: Profiles to compare with, from a simulator, a sonde or another producer: one row, or
            as many as `product`. Where a sonde ends, layers are continued by the prior.
        altitudes_km: Of an occultation's spectra to draw, by default 20, 30, 45 and 60. Of a
            record, the level nearest the first is drawn; by default that with the most ozone.

    Raises:
        InputError: The product lacks what is asked for.
    """
    dataset, figure = _open(product), _NotebookFigure(layout="constrained")
    true = None if truth is None else _open(truth)
    nadir = content_of(dataset) in (NADIR_OZONE, NADIR_SPECTRA, THERMAL_SPECTRA)
    truths = (NADIR_OZONE if nadir else PROFILES, OZONE_PROFILES, SONDES)
    if true is not None and (
        content_of(true) not in truths or true.sizes["time"] not in (1, dataset.sizes["time"])
    ):
        name = true.encoding.get("source", "the truth")
        raise InputError(f"{name}: it must hold one profile, or one for each row")
    try:
        if content_of(dataset) in (None, SOLAR_SPECTRA, SOFT_CALIBRATION, BENDING_ANGLES):
            raise InputError("it holds neither profiles nor spectra of the atmosphere")
        if content_of(dataset) in (RECORD, COMPARISON, TOTALS):
            if kind not in (None, "profiles") or true is not None:
                raise InputError(f"it holds {content_of(dataset)}, which has one drawing only")
            _draw_whole(figure, dataset, altitudes_km)
            return figure
        if kind == "curtain":
            draw_curtain(figure, dataset, true)
            figure.suptitle(_title(dataset, placed=False), fontsize="medium", parse_math=False)
            return figure
        chosen = _pick(dataset, row)
        if kind == "diagnosis":
            if content_of(dataset) == LEVEL1B:
                chosen = retrieve(chosen, fits=True).isel(time=0)
            draw_diagnosis(figure, chosen)
            figure.suptitle(_title(chosen), fontsize="medium", parse_math=False)
            return figure
        others = content_of(dataset) in (SONDES, OZONE_PROFILES)
        has_ozone = others or content_of(dataset) in (PROFILES, NADIR_OZONE)
        kind = kind or ("profiles" if has_ozone else "spectra")
        if true is not None:
            foreign = content_of(true) in (OZONE_PROFILES, SONDES)
            true = true.isel(time=row % true.sizes["time"])
            true = _as_truth(true, chosen) if foreign and kind == "profiles" and has_ozone else true
        if kind not in ("profiles", "kernels", "spectra"):
            raise InputError(
                f"the kind must be profiles, kernels, spectra, curtain or diagnosis, not {kind!r}"
            )
        if kind == "profiles" and not has_ozone:
            raise InputError("it holds spectra, not profiles")
        if content_of(dataset) == LIMB_SPECTRA:
            if kind != "spectra":
                raise InputError("it holds spectra, not kernels")
            draw_image(figure, chosen)
        elif others and f"{OZONE_DENSITY}_avk" not in chosen:
            if kind != "profiles" or true is not None:
                raise InputError("it has profiles only; `compare` sets them against others")
            draw_other_profile(figure, chosen)
        elif nadir:
            draw_nadir(figure, kind, chosen, true)
        elif kind == "profiles" and RETRIEVED_TEMPERATURE in chosen:
            draw_temperature(figure, chosen, true)
        elif kind == "kernels" and RETRIEVED_TEMPERATURE in chosen:
            draw_temperature_kernels(figure, chosen)
        elif kind == "profiles":
            draw_profiles(figure, chosen, true)
        elif kind == "kernels":
            draw_kernels(figure, chosen)
        else:
            draw_spectra(figure, chosen, ALTITUDES_KM if altitudes_km is None else altitudes_km)
    except InputError as error:
        raise InputError(f"{dataset.encoding.get('source', 'the dataset')}: {error}") from None
    figure.suptitle(_title(chosen), fontsize="medium", parse_math=False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name of a figure must end in {', '.join(_FORMATS)}")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def _draw_whole(figure: Figure, dataset: xr.Dataset, altitudes_km: Sequence[float] | None) -> None:
    title = str(dataset.attrs.get("title", dataset.attrs.get("source_product", "")))
    if key_of(dataset):
        title += "\n" + draw_record(figure, dataset, altitudes_km)
    elif "difference_median" in dataset:
        draw_comparison(figure, dataset)
        title = f"within {dataset.attrs.get('collocation', 'unknown limits')}"
    else:
        draw_totals(figure, dataset)
    figure.suptitle(title, fontsize="medium", parse_math=False)
