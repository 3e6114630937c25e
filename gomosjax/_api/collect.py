"""`convert` and `screen`: many products in, one dataset out."""

import re
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import FAILED_INPUTS, Inputs, Progress, Sources
from gomosjax._files import gridded
from gomosjax._files.concatenation import form_of, stack
from gomosjax._files.conventions import KERNEL_DIMENSION, label, quantity, to_datetime
from gomosjax._files.places import Places
from gomosjax._files.products import (
    BENDING_ANGLES,
    FITTED_SPECTRA,
    LEVEL1B,
    LIMB_SPECTRA,
    NADIR_SPECTRA,
    OZONE_PROFILES,
    OZONE_ROWS,
    PROFILES,
    RECORD,
    SOLAR_SPECTRA,
    SONDES,
    THERMAL_SPECTRA,
    Wanted,
    content_of,
    for_users,
)
from gomosjax.occultation.screening import screen_profiles
from gomosjax.validation.quantities import Quantity, to_quantity
from gomosjax.validation.readers.harmoz import GRIDS, as_harmoz
from gomosjax.validation.regridding import regrid
from gomosjax.validation.rows import LAZILY, pieces

_FOR_HARMOZ = re.compile(r"altitude|pressure|temperature|number_density|O3_(?!slant|.*avk).*")
_PROVENANCE = (
    "gomosjax_version",
    "recipe",
    "recipe_toml",
    "cross_sections",
    "unfinished",
    "unverified",
    FAILED_INPUTS,
)


def _collect(
    sources: Sources,
    kinds: tuple[str, ...],
    change: Callable[[xr.Dataset], xr.Dataset],
    part: Wanted | None = None,
) -> xr.Dataset:
    datasets: list[xr.Dataset] = []
    forms: dict[Hashable, object] = {}
    first = None
    for source, dataset in sources.opened(*kinds, part=part):
        name, content = source.name, content_of(dataset)
        try:
            if datasets and content != first:
                raise InputError(f"it holds {content}, but the first input {first}")
            dataset, first = change(dataset), content
            if content == RECORD:
                gridded.check_apart(dataset := gridded.as_record(dataset), datasets)
                datasets.append(dataset)
                continue
            own = {key: form_of(variable) for key, variable in dataset.variables.items()}
            if clashes := [key for key in own if forms.get(key, own[key]) != own[key]]:
                raise InputError(f"{clashes[0]} has other units or dimensions than earlier inputs")
        except InputError as error:
            sources.fail(f"{name}: {error}")
            continue
        forms |= own
        if "source_product" not in dataset:
            product = dataset.attrs.get("source_product", Path(name).name)
            names = np.full(dataset.sizes["time"], str(product))
            dataset = dataset.assign(source_product=label(["time"], names, "input file"))
        datasets.append(dataset)
    report = sources.report(len(datasets))
    joined = gridded.joined(datasets) if first == RECORD else stack(datasets)
    for key in _PROVENANCE:
        texts = [
            str(attrs[key]) for attrs in (*(d.attrs for d in datasets), report) if key in attrs
        ]
        if texts:
            report[key] = "\n".join(dict.fromkeys(texts))
    return joined.assign_attrs(report)


def _on_harmoz_grid(dataset: xr.Dataset, layout: str) -> xr.Dataset:
    where = {"altitude_km" if layout == "harmoz-alt" else "pressure_hpa": GRIDS[layout]}
    parts = []
    for rows in pieces(dataset, screen=True):
        places = Places.of(rows)
        others = [
            n for n in rows if "vertical" in rows[n].dims and not _FOR_HARMOZ.fullmatch(str(n))
        ]
        rows = to_quantity(rows.drop_vars(others), "number_density")
        rows = regrid(rows, **where).drop_dims(KERNEL_DIMENSION, errors="ignore")  # type: ignore[arg-type]
        rows["datetime"] = label(["time"], to_datetime(places.seconds), "UTC")
        rows["latitude"] = quantity(["time"], places.latitude_deg, "degree_north", "")
        east_deg = (places.longitude_deg + 180) % 360 - 180
        rows["longitude"] = quantity(["time"], east_deg, "degree_east", "")
        parts.append(rows.isel(time=np.isfinite(places.seconds)))
    return stack(parts)


def convert(
    inputs: Inputs,
    *,
    to: Literal["harmoz-alt", "harmoz-prs"] | None = None,
    quantity: Quantity | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Read products of one kind and join them along `time`, with HARP's names.

    The other arguments, and what becomes of a bad input, are as in `retrieve`.

    Args:
        to: Give ozone profiles the grid, the names and the metadata of HARMOZ instead, for `write`
            to store. Flagged values are left out, and GOMOS profiles are screened.
        quantity: Convert the gases' profiles, as `validation.to_quantity` does.
    """
    sources = Sources(inputs, progress, any_name=True)
    if to is not None:
        if to not in GRIDS or quantity:
            raise InputError("`to` must be harmoz-alt or harmoz-prs, and goes without a quantity")
        limb = PROFILES, OZONE_PROFILES, SONDES
        return as_harmoz(_collect(sources, limb, partial(_on_harmoz_grid, layout=to), LAZILY), to)
    if quantity:
        return for_users(_collect(sources, OZONE_ROWS, partial(to_quantity, quantity=quantity)))
    spectra = LEVEL1B, FITTED_SPECTRA, NADIR_SPECTRA, SOLAR_SPECTRA, THERMAL_SPECTRA, LIMB_SPECTRA
    kinds = (*spectra, BENDING_ANGLES, *OZONE_ROWS, RECORD)
    return for_users(_collect(sources, kinds, lambda dataset: dataset))


def screen(inputs: Inputs, *, progress: Progress | None = None) -> xr.Dataset:
    """Apply ESA's recommended screening to our profiles or to `GOM_NL__2P` products.

    Every row stays. A removed value and its uncertainty become NaN, and `X_screening` names the
    rule; `screening_report` counts them. No value is removed for being negative.

    The arguments, and what becomes of a bad input, are as in `retrieve`.
    """
    return for_users(_collect(Sources(inputs, progress), (PROFILES,), screen_profiles))
