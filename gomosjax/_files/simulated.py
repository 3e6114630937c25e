"""What the simulators share: checks of their settings, and the form of their results."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError


def parse_time(time: str | datetime | np.datetime64) -> np.datetime64:
    try:
        moment = datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(f"time must be like 2007-01-11T22:00, not {time!r}") from None
    if not 1960 <= moment.year < 2090:
        raise InputError(f"time must be in the years 1960 to 2089, not {moment.year}")
    offset = moment.utcoffset()
    return np.datetime64((moment - offset if offset else moment).replace(tzinfo=None), "us")


def check_within(**settings: tuple[ArrayLike, float, float]) -> None:
    for name, (values, least, most) in settings.items():
        if not np.all((np.asarray(values) >= least) & (np.asarray(values) <= most)):
            raise InputError(f"{name} must be from {least:g} to {most:g}")


PROVENANCE = {"source_product": "simulation", "comment": "simulated, not measured"}


class SimulatedSpectra(NamedTuple):
    """A measurement in the nadir, the limb or the thermal infrared."""

    spectra: xr.Dataset
    """With all that `retrieve` needs."""
    truth: xr.Dataset
    """One row of ozone."""
