"""A nadir recipe as the driver runs it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work
from gomosjax._driver.pieces import even_pieces, first_row, pieces_between
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._files import needs
from gomosjax._files.conventions import Status, Variables, integers_of, rows_of
from gomosjax._files.places import Region
from gomosjax._files.products import NADIR_SPECTRA, Wanted
from gomosjax.nadir.coadding import coadd, scan_places
from gomosjax.nadir.function import NadirFunction
from gomosjax.nadir.inputs import GroundPixel
from gomosjax.nadir.measurements import Measurement, measurements, times_of
from gomosjax.nadir.prepare import Prepared, prepare, screen_geometry
from gomosjax.nadir.product import RowLayout
from gomosjax.nadir.retrieval import retrieve_pixel
from gomosjax.nadir.setup import Context, NadirSetup
from gomosjax.nadir.tropomi import within
from gomosjax.oe.retrieved import Result

Adjust = Callable[[int, GroundPixel], GroundPixel]
"""Changes the ground pixel of a row before it is retrieved."""


def _pixels(context: Context, dataset: xr.Dataset, region: Region | None) -> Iterable[Measurement]:
    recipe, instrument = context.recipe, context.instrument
    pixels = measurements(dataset, instrument, region, first_row(dataset))
    if not recipe.selection.coadd or instrument.coadding == (1, 1):
        return pixels
    return coadd(pixels, *instrument.coadding, lambda p: screen_geometry(recipe, p) == Status.OK)


class NadirAlgorithm(Algorithm):
    measurement_name = "ground pixel"
    function_type = NadirFunction
    inputs_per_task = 1
    seconds_per_mb = 8.0

    def __init__(
        self, setup: NadirSetup, region: Region | None, fits: bool, adjust: Adjust | None = None
    ) -> None:
        if region is not None and not (
            np.shape(region) == (4,)
            and np.isfinite(region).all()
            and -90 <= region[0] < region[1] <= 90
        ):
            raise InputError(
                f"the region must be south, north, west and east in degrees, not {region}"
            )
        self._setup, self._region, self._fits, self._adjust = setup, region, fits, adjust
        self.rows_per_piece = 0 if adjust else 128
        self.recipe, self.attributes = setup.recipe, setup.attributes
        bounds = None if region is None else np.asarray(region, float)
        self.settings = setup.settings | {"region": bounds, "fits": fits}

    @property
    def program(self) -> Program:
        return Program(retrieve_pixel, self.recipe)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(NADIR_SPECTRA, part=Wanted(self._region, lazily=True))

    def pieces(self, dataset: xr.Dataset) -> list[range]:
        if not self.rows_per_piece or needs.lacking(dataset, needs.NADIR):
            return []
        place = (rows_of(dataset, name, "degree") for name in ("latitude", "longitude"))
        wanted = np.flatnonzero(within(self._region, *place))
        along, across = self._setup.instrument(dataset).coadding
        if not self.recipe.selection.coadd or (along, across) == (1, 1):
            return even_pieces(wanted, self.rows_per_piece)
        times, count = times_of(dataset), dataset.sizes["time"]
        subindex = integers_of(dataset, "scan_subindex", np.full(count, -1))
        assert times is not None
        places = scan_places(zip(times[wanted], subindex[wanted], strict=True), along)
        cuts = wanted[[not (line % along or place) for line, place in places]]
        return pieces_between(cuts.tolist(), count, self.rows_per_piece)

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job]:
        def rows(
            measurement: Measurement, prepared: Prepared | Status, result: Result | None
        ) -> list[Variables]:
            return [layout.row(measurement, prepared, result)]

        needs.require(dataset, needs.NADIR)
        context = self._setup.context(dataset)
        layout = RowLayout(context, self._setup.cross_sections, Path(name).name, self._fits)
        for number, measurement in enumerate(_pixels(context, dataset, self._region)):
            prepared, work = prepare(context, measurement), None
            if not isinstance(prepared, Status):
                pixel = self._adjust(number, prepared.pixel) if self._adjust else prepared.pixel
                work = Work(context.tables, pixel)
            yield Job(work, partial(rows, measurement, prepared))
