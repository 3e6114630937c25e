"""The jobs and rows of a limb retrieval."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import xarray as xr

from gomosjax._driver.batches import Work
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import CrossSections, choose_cross_sections, provenance
from gomosjax._driver.stream import Job, Outcome, judge_rows
from gomosjax._files.concatenation import stack_rows
from gomosjax._files.conventions import Variables
from gomosjax._files.products import LIMB_SPECTRA
from gomosjax.limb.images import Images, Prepared, orbit_of, stretches
from gomosjax.limb.product import chi_square_of, limb_row
from gomosjax.limb.recipe import load_limb_recipe
from gomosjax.limb.single_image import Result, retrieve_image
from gomosjax.limb.tomography import REACH, retrieve_orbit

_USUAL_NM = (280.0, 780.0)  # with room for the slit


class LimbMethod:
    inputs_per_task = 1

    def __init__(self, name: str | os.PathLike[str], cross_sections: CrossSections | None) -> None:
        self._recipe = load_limb_recipe(name)
        fitted_nm = self._recipe.fitted_nm
        range_nm = min(*fitted_nm, _USUAL_NM[0]), max(*fitted_nm, _USUAL_NM[1])
        self._tables = choose_cross_sections(
            ("O3", "NO2"), ("O4",), range_nm, cross_sections, (min(fitted_nm), max(fitted_nm))
        )
        self.attributes = provenance(name, self._recipe, self._tables)
        self.settings: dict[str, object] = {"cross sections": self._tables}

    @property
    def program(self) -> Program:
        if self._recipe.tomography:
            return Program(retrieve_orbit, self._recipe, (Result,), fills_a_device=True)
        return Program(retrieve_image, self._recipe, (Result,))

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(LIMB_SPECTRA)

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        def finish(prepared: Prepared, result: Result | None, nearby: float = 0.0) -> None:
            outcome.rows.append(limb_row(self._recipe, prepared, result, Path(name).name, nearby))

        def finish_run(run: list[Prepared], results: Result | None) -> None:
            real = [prepared for prepared in run if prepared.image]
            each = list(map(Result._make, zip(*results or (), strict=True)))
            misfits, number = list(map(chi_square_of, real, each)), 0
            for prepared in run:
                if prepared.image:
                    # One bad image spoils all that see its column.
                    nearby = misfits[max(number - REACH, 0) : number + REACH + 1]
                    finish(prepared, each[number], max(nearby))
                    number += 1
                else:
                    finish(prepared, None)

        images = iter(Images(dataset, self._recipe, self._tables))
        if self._recipe.tomography:
            for run in stretches(images):
                real = [prepared for prepared in run if prepared.image]
                yield partial(finish_run, run), Work(None, orbit_of(real)) if real else None
        for prepared in images:
            yield (
                partial(finish, prepared),
                Work(None, prepared.image) if prepared.image else None,
            )
        yield partial(judge_rows, name, "image", outcome), None

    def to_dataset(self, rows: Sequence[Variables]) -> xr.Dataset:
        return stack_rows(rows)
