"""What the driver needs to know of a retrieval, whatever its geometry.

An input goes from `load` through `prepare` to the pure function of `program`, and each result goes
to its job's `rows`. Batches, workers, resuming and `differentiable` are built on that alone.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.batches import Work
from gomosjax._driver.function import RetrievalFunction
from gomosjax._driver.pieces import even_pieces, taken
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._files.conventions import Variables


class Job(NamedTuple):
    """One measurement, checked and padded."""

    work: Work | None
    """None if it is not retrieved, as at night. It still gets its row."""
    rows: Callable[[Any], list[Variables]]
    """Labels the `Result` of the work, which is None without any."""
    failure: str = ""
    """What to report if the retrieval fails. Without it, only the row's status says so."""


class Algorithm(Protocol):
    """A recipe, with the spectroscopy and the options of one call. Derive it from this class."""

    recipe: Any
    attributes: dict[str, str]
    """Of the product."""
    settings: dict[str, object]
    """All but the recipe that the results depend on, by the names that a user knows."""
    function_type: type[RetrievalFunction]
    """What `differentiable` returns."""
    measurement_name: str
    """What one row is made from, for messages."""
    inputs_per_task: int
    """How many files or pieces a worker takes at once."""
    seconds_per_mb: float
    """Of input, roughly. It only decides whether a run is long enough for workers."""
    rows_per_piece: int = 0
    """Into which a large input is cut. With none, it is always retrieved whole."""

    @property
    def program(self) -> Program:
        """Not stored, for a worker would get a copy of the function, unknown to its caches."""

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        """The name and the content of an input, or None if it is passed over."""

    def pieces(self, dataset: xr.Dataset) -> list[range]:
        """The ranges of its rows that can be retrieved by themselves."""
        if not self.rows_per_piece:
            return []
        return even_pieces(np.arange(dataset.sizes["time"]), self.rows_per_piece)

    def piece(self, dataset: xr.Dataset, rows: range) -> xr.Dataset:
        """What `prepare` needs for one of those ranges. Nothing is read yet."""
        return taken(dataset, rows)

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job | InputError]:
        """The jobs of one input, and the reason for each measurement that gets no row.

        It raises an `InputError` if the input cannot be used at all.
        """
