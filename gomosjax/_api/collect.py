"""`convert` and `screen`: many products in, one dataset out."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import FAILED_INPUTS, Inputs, Progress, Sources, check_output
from gomosjax._files import gridded
from gomosjax._files.concatenation import form_of, stack
from gomosjax._files.conventions import OZONE_DENSITY, OZONE_UNITS, label, quantity
from gomosjax._files.flags import is_ours
from gomosjax._files.lazy import in_memory
from gomosjax._files.limits import with_nan_for_fills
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
    content_of,
    for_users,
    write,
)
from gomosjax._files.spool import Spool
from gomosjax._files.times import to_datetime
from gomosjax.validation.quantities import Quantity, ozone_name, to_quantity
from gomosjax.validation.readers.harmoz import GRIDS, as_harmoz, in_harmoz_units
from gomosjax.validation.regridding import regrid
from gomosjax.validation.rows import LAZILY, in_pieces, pieces
from gomosjax.validation.screening import screened

_SPECTRA = LEVEL1B, FITTED_SPECTRA, NADIR_SPECTRA, SOLAR_SPECTRA, THERMAL_SPECTRA, LIMB_SPECTRA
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


Change = Callable[[xr.Dataset], Iterable[xr.Dataset]]
"""It makes the rows that an input contributes, a few at a time."""


class _Collector:
    """The rows of many inputs, in memory or else on disk beside the output."""

    def __init__(self, output: Path | None) -> None:
        self.spool = Spool(output) if output else None
        self.datasets: list[xr.Dataset] = []
        self.forms: dict[Hashable, object] = {}
        self.provenance: dict[str, dict[str, None]] = {key: {} for key in _PROVENANCE}
        self.content: str | None = None
        self.count = 0

    def _checked(self, rows: xr.Dataset, name: str, forms: dict[Hashable, object]) -> xr.Dataset:
        own = {key: form_of(variable) for key, variable in rows.variables.items()}
        if clashes := [key for key in own if self.forms.get(key, own[key]) != own[key]]:
            raise InputError(
                f"{clashes[0]} has other units, meanings or dimensions than earlier inputs"
            )
        # Rows that gave their ozone in another form would be taken for empty ones.
        if OZONE_UNITS.keys() & own.keys():
            own["ozone"] = first = self.forms.get("ozone", ozone_name(rows))  # type: ignore[assignment]
            if first not in rows:
                raise InputError(
                    f"it has {ozone_name(rows)}, but the first input {first}; "
                    "convert them with a quantity"
                )
        forms |= own
        if "source_product" in rows:
            return rows
        names = np.full(rows.sizes["time"], str(rows.attrs.get("source_product", Path(name).name)))
        return rows.assign(source_product=label(["time"], names, "input file"))

    def add(self, name: str, dataset: xr.Dataset, change: Change) -> None:
        """All of an input, or none of it."""
        content, forms = content_of(dataset), dict(self.forms)
        if self.count and content != self.content:
            raise InputError(f"it holds {content}, but the first input {self.content}")
        if content == RECORD:
            record = gridded.as_record(in_memory(dataset))
            gridded.check_apart(record, self.datasets)
            self.datasets.append(with_nan_for_fills(record))
        else:
            parts = (self._checked(rows, name, forms) for rows in change(dataset))
            if self.spool:
                self.spool.extend(parts)
            else:
                self.datasets += list(parts)
        self.content, self.forms, self.count = content, forms, self.count + 1
        self.note(dataset.attrs)

    def note(self, attrs: Mapping[Any, Any]) -> None:
        for key in self.provenance.keys() & attrs.keys():
            self.provenance[key][str(attrs[key])] = None

    def joined(self, report: dict[str, str]) -> xr.Dataset:
        self.note(report)
        if self.content == RECORD:
            whole = gridded.joined(self.datasets)
        else:
            whole = self.spool.joined() if self.spool else stack(self.datasets)
        texts = {key: "\n".join(each) for key, each in self.provenance.items() if each}
        return whole.assign_attrs(report | texts)


def _collect(
    sources: Sources, kinds: tuple[str, ...], change: Change, output: Path | None
) -> xr.Dataset:
    try:
        collector = _Collector(output)
        for source, dataset in sources.opened(*kinds, part=LAZILY):
            before = sources.removed.copy()
            try:
                collector.add(source.name, dataset, change)
            except InputError as error:
                sources.removed = before
                sources.fail(f"{source.name}: {error}")
        return collector.joined(sources.report(collector.count))
    except OSError as error:
        raise InputError(f"{output}: cannot write: {error.strerror}") from None


def _checked_output(
    inputs: Inputs, output: str | os.PathLike[str] | None
) -> tuple[Inputs, Path | None]:
    if output is None:
        return inputs, None
    if not isinstance(inputs, str | os.PathLike | xr.Dataset):
        inputs = list(inputs)  # they are gone through twice
    check_output(Path(output), inputs)
    return inputs, Path(output)


def _as_read(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    has_fills = not is_ours(dataset) and content_of(dataset) in OZONE_ROWS
    return (with_nan_for_fills(rows) if has_fills else rows for rows in in_pieces(dataset))


def _on_harmoz_grid(dataset: xr.Dataset, layout: str, sources: Sources) -> Iterator[xr.Dataset]:
    where = {"altitude_km" if layout == "harmoz-alt" else "pressure_hpa": GRIDS[layout]}
    for rows in pieces(dataset, True, sources.removed):
        places = Places.of(rows)
        others = [
            n for n in rows if "vertical" in rows[n].dims and not _FOR_HARMOZ.fullmatch(str(n))
        ]
        rows = to_quantity(rows.drop_vars(others), "number_density")
        rows = regrid(rows, **where)  # type: ignore[arg-type]
        rows["datetime"] = label(["time"], to_datetime(places.seconds), "UTC")
        rows["latitude"] = quantity(["time"], places.latitude_deg, "degree_north", "")
        east_deg = (places.longitude_deg + 180) % 360 - 180
        rows["longitude"] = quantity(["time"], east_deg, "degree_east", "")
        placed = xr.Variable("time", np.isfinite(places.seconds))
        rows[OZONE_DENSITY] = rows[OZONE_DENSITY].where(placed).assign_attrs(units="molec/cm3")
        yield in_harmoz_units(rows, layout)


def convert(
    inputs: Inputs,
    *,
    to: Literal["netcdf", "harp", "harmoz-alt", "harmoz-prs"] | None = None,
    quantity: Quantity | None = None,
    validity: str | None = None,
    output: str | os.PathLike[str] | None = None,
    attributes: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Read products of one kind and join them along `time`, with HARP's names.

    The other arguments, and what becomes of a bad input, are as in `retrieve`.

    Args:
        to: `harmoz-alt` and `harmoz-prs` give ozone profiles the grid, the names and the metadata
            of HARMOZ instead, and leave out what screening removes. `harp` and `netcdf` are the
            formats of the `output`, as in `write`.
        quantity: Convert the gases' profiles, as `validation.to_quantity` does.
        validity: Which values are usable, of a flag whose meaning is not known; as in `grid`. The
            result keeps the answer.
        output: Write this file. Rows then pass through memory a few at a time, and the values of
            the result are read from disk when they are used.
        attributes: To add to the result.
    """
    if to not in (None, "netcdf", "harp", *GRIDS) or (to in GRIDS and quantity):
        raise InputError(
            "`to` must be netcdf, harp, harmoz-alt or harmoz-prs; HARMOZ goes without a quantity"
        )
    inputs, path = _checked_output(inputs, output)
    sources = Sources(inputs, progress, any_name=True, validity=validity)
    if to is not None and to in GRIDS:
        change = partial(_on_harmoz_grid, layout=to, sources=sources)
        joined = as_harmoz(_collect(sources, (PROFILES, OZONE_PROFILES, SONDES), change, path), to)
    elif quantity:
        joined = _collect(
            sources,
            OZONE_ROWS,
            lambda dataset: (to_quantity(rows, quantity) for rows in in_pieces(dataset)),
            path,
        )
    else:
        joined = _collect(sources, (*_SPECTRA, BENDING_ANGLES, *OZONE_ROWS, RECORD), _as_read, path)
    joined = joined.assign_attrs(attributes or {})
    if path:
        write(joined, path, to="harp" if to == "harp" else "netcdf")
    return for_users(joined, lazily=bool(path))


def screen(
    inputs: Inputs,
    *,
    validity: str | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Remove what must not be used: of GOMOS by ESA's rules, and of others by their own flags.

    Every row stays. A removed value and its uncertainty become NaN, and `X_screening` names the
    rule; `screening_report` counts them. Negative values that noise explains are kept.

    The arguments are as in `convert`, and what becomes of a bad input as in `retrieve`.
    """
    inputs, path = _checked_output(inputs, output)
    sources = Sources(inputs, progress, validity=validity)
    joined = _collect(sources, OZONE_ROWS, lambda rows: map(screened, in_pieces(rows)), path)
    if path:
        write(joined, path)
    return for_users(joined, lazily=bool(path))
