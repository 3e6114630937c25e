"""`grid`: daily and monthly means of any number of inputs."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import REMOVED, Inputs, Progress, Source, Sources
from gomosjax._files.products import OZONE_ROWS
from gomosjax.level3.gridding import Averager, Cells, Sums
from gomosjax.validation.regridding import chosen_grid
from gomosjax.validation.rows import LAZILY, pieces


def average(
    averager: Averager,
    sources: Sources,
    opened: Iterable[tuple[Source, xr.Dataset]],
    screen: bool = True,
) -> xr.Dataset:
    count, sensors = 0, set()
    for source, dataset in opened:
        sums: Sums = {}
        removed: Counter[str] = Counter()
        try:
            for rows in pieces(dataset, screen, removed, averager.name):
                averager.sum_into(sums, rows)
                if "sensor_name" in rows:
                    sensors |= set(np.unique(rows.sensor_name.values.astype(str)))
        except InputError as error:
            sources.fail(f"{source.name}: {error}")
            continue
        averager.accept(sums)
        sources.removed.update(removed)
        count += 1
    attrs = sources.report(count) | ({"sensor": ", ".join(sorted(sensors))} if sensors else {})
    title = f"Means of {averager.name} by {averager.cells.period}"
    return averager.record(attrs.get(REMOVED, "")).assign_attrs(attrs, title=title)


def grid(
    inputs: Inputs,
    *,
    period: Literal["day", "month"] = "month",
    latitude_step_deg: float = 10.0,
    longitude_step_deg: float = 360.0,
    variable: str | None = None,
    altitude_km: ArrayLike | None = None,
    pressure_hpa: ArrayLike | None = None,
    least_count: int = 1,
    screen: bool = True,
    validity: str | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Average profiles or totals in cells of time and place. The inputs are read piece by piece.

    Flagged and impossible values are left out, and the attribute `removed_values` counts them by
    cause. A bad input is reported and skipped, as in `retrieve`.

    Args:
        inputs: Files, folders, patterns or datasets.
        period: Of UTC.
        latitude_step_deg: It must divide 180.
        longitude_step_deg: It must divide 360, which gives zonal means.
        variable: By default the first input's ozone. A density, mixing ratio or partial pressure
            is converted from another of these.
        altitude_km: The levels, or for layer columns their boundaries; or else
        pressure_hpa: the same. By default every km to 100, or the first input's own pressures.
        least_count: A cell with fewer values is NaN.
        screen: Apply ESA's rules to GOMOS profiles, and physical limits to all others.
        validity: Which values are usable, of a flag whose meaning is not known: codes like `0,1`,
            a bound like `>50`, bits that must be clear like `clear:5`, or `any`.
        progress: Called with the inputs done and their total.

    Returns:
        The mean, its `_uncertainty`, the `_standard_deviation` and the `count`, with no day or
        month left out between the first and the last.

    Raises:
        InputError: A setting is wrong, nothing is usable, or there are over 100 million cells.
    """
    cells = Cells(period, latitude_step_deg, longitude_step_deg, least_count)
    given = altitude_km is not None or pressure_hpa is not None
    averager = Averager(cells, variable, chosen_grid(altitude_km, pressure_hpa) if given else None)
    sources = Sources(inputs, progress, any_name=True, validity=validity)
    return average(averager, sources, sources.opened(*OZONE_ROWS, part=LAZILY), screen)
