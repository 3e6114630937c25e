"""A limb recipe as the driver runs it."""

import itertools
import operator
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import xarray as xr

from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work
from gomosjax._driver.pieces import ROWS
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import CrossSections, choose_cross_sections, provenance
from gomosjax._files.conventions import Variables
from gomosjax._files.products import LIMB_SPECTRA
from gomosjax.limb.function import ImageFunction, OrbitFunction
from gomosjax.limb.images import Images, Prepared
from gomosjax.limb.optics import Spectroscopy
from gomosjax.limb.orbits import orbit_of, stretches
from gomosjax.limb.product import limb_row
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.single_image import retrieve_image
from gomosjax.limb.tomography import REACH, retrieve_orbit
from gomosjax.oe.retrieved import Result

_USUAL_NM = (280.0, 780.0)  # with room for the slit


class LimbAlgorithm(Algorithm):
    measurement_name = "image"
    inputs_per_task = 1
    seconds_per_mb = 5.0

    def __init__(self, recipe: LimbRecipe, cross_sections: CrossSections | None = None) -> None:
        self.recipe = recipe
        self.rows_per_piece = 0 if recipe.tomography else 16
        self.function_type = OrbitFunction if recipe.tomography else ImageFunction
        fitted_nm = self.recipe.fitted_nm
        range_nm = min(*fitted_nm, _USUAL_NM[0]), max(*fitted_nm, _USUAL_NM[1])
        self.cross_sections = choose_cross_sections(
            ("O3", "NO2"), ("O4",), range_nm, cross_sections, (min(fitted_nm), max(fitted_nm))
        )
        self.attributes = provenance(self.recipe, self.cross_sections)
        self.settings: dict[str, object] = {"cross sections": self.cross_sections}
        self._known: dict[bytes, Spectroscopy] = {}

    @property
    def program(self) -> Program:
        if self.recipe.tomography:
            return Program(retrieve_orbit, self.recipe, fills_a_device=True)
        return Program(retrieve_image, self.recipe)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(LIMB_SPECTRA)

    def piece(self, dataset: xr.Dataset, rows: range) -> xr.Dataset:
        """All of the orbit stays at hand, for its images together decide on the wavelengths."""
        marked = dataset.copy()
        marked.encoding = dataset.encoding | {ROWS: rows}
        return marked

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job]:
        recipe, source = self.recipe, Path(name).name

        def of_image(prepared: Prepared, result: Result | None) -> list[Variables]:
            return [limb_row(recipe, prepared, result, source)]

        def of_stretch(stretch: list[Prepared], results: Result | None) -> list[Variables]:
            rows, numbers = [], itertools.count()
            count = sum(prepared.image is not None for prepared in stretch)
            for prepared in stretch:
                if prepared.image is None or results is None:
                    rows.append(limb_row(recipe, prepared, None, source))
                    continue
                number = next(numbers)
                # One bad image spoils all that see its column.
                nearby = slice(max(number - REACH, 0), min(number + REACH + 1, count))
                worst = results.diagnostics.chi_square[nearby].max()
                own = jax.tree.map(operator.itemgetter(number), results)
                rows.append(limb_row(recipe, prepared, own, source, worst))
            return rows

        numbers = dataset.encoding.get(ROWS, range(dataset.sizes["time"]))
        images = map(Images(dataset, recipe, self.cross_sections, self._known).prepare, numbers)
        if recipe.tomography:
            for stretch in stretches(images):
                real = [prepared for prepared in stretch if prepared.image]
                yield Job(
                    Work(None, orbit_of(real)) if real else None, partial(of_stretch, stretch)
                )
        else:
            for prepared in images:
                work = Work(None, prepared.image) if prepared.image else None
                yield Job(work, partial(of_image, prepared))
