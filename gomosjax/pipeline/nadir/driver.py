"""Nadir spectra in, one dataset of ozone out."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax.errors import InputError
from gomosjax.io.files import NADIR_SPECTRA
from gomosjax.io.tropomi import Region
from gomosjax.pipeline.batches import run_in_batches
from gomosjax.pipeline.nadir.coadding import coadd
from gomosjax.pipeline.nadir.measurements import Measurement, measurements
from gomosjax.pipeline.nadir.prepare import Prepared, Status, prepare, screen_geometry
from gomosjax.pipeline.nadir.product import Row, retrieved_row, to_dataset, unretrieved_row
from gomosjax.pipeline.nadir.setup import Context, NadirSetup
from gomosjax.pipeline.sources import Sources
from gomosjax.retrievals.nadir.chain import retrieve_pixel
from gomosjax.retrievals.nadir.inputs import GroundPixel, Tables

Adjust = Callable[[int, GroundPixel], GroundPixel]
"""Changes the ground pixel of a row before it is retrieved."""


def _pixels(context: Context, dataset: xr.Dataset, region: Region | None) -> Iterable[Measurement]:
    recipe, instrument = context.recipe, context.instrument
    pixels = measurements(dataset, instrument, region)
    if not recipe.selection.coadd or instrument.coadding == (1, 1):
        return pixels
    return coadd(pixels, *instrument.coadding, lambda p: screen_geometry(recipe, p) == Status.OK)


def _retrieve(
    context: Context, pixels: Iterable[Measurement], batch_size: int, adjust: Adjust | None
) -> list[Row]:
    rows: dict[int, Row] = {}

    def jobs() -> Iterator[tuple[tuple[int, Measurement, Prepared], Tables, GroundPixel]]:
        for number, measurement in enumerate(pixels):
            prepared = prepare(context, measurement)
            if isinstance(prepared, Status):
                rows[number] = unretrieved_row(measurement, prepared)
            else:
                pixel = adjust(number, prepared.pixel) if adjust else prepared.pixel
                yield (number, measurement, prepared), context.tables, pixel

    for (number, measurement, prepared), result in run_in_batches(
        retrieve_pixel, context.recipe, jobs(), batch_size
    ):
        rows[number] = retrieved_row(context.recipe, measurement, prepared, result)
    return [rows[number] for number in sorted(rows)]


def retrieve_nadir(
    sources: Sources,
    setup: NadirSetup,
    region: Region | None,
    fits: bool,
    batch_size: int,
    adjust: Adjust | None = None,
) -> xr.Dataset:
    if region is not None and not (
        np.shape(region) == (4,)
        and np.isfinite(region).all()
        and -90 <= region[0] < region[1] <= 90
    ):
        raise InputError(f"the region must be south, north, west and east in degrees, not {region}")
    rows, usable = [], 0
    for name, dataset in sources.read(NADIR_SPECTRA, region=region):
        try:
            context = setup.context(dataset)
            pixels = _pixels(context, dataset, region)
        except InputError as error:
            sources.fail(f"{name}: {error}")
            continue
        own = _retrieve(context, pixels, batch_size, adjust)
        rows += [row | {"source_product": Path(name).name} for row in own]
        counts = Counter(row["status"] for row in own)
        if counts[Status.OK] or counts[Status.FLAGGED]:
            usable += 1
        else:
            causes = ", ".join(f"{n} {s.name.lower().replace('_', ' ')}" for s, n in counts.items())
            sources.fail(
                f"{name}: no ground pixel was retrieved ({causes or 'none in the region'})"
            )
    report = sources.report(usable)
    return to_dataset(setup.recipe, setup.cross_sections, rows, fits).assign_attrs(
        setup.attributes | report
    )
