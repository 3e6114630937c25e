"""`retrieve`: spectra in, one dataset of results out, for any recipe."""

import os

import xarray as xr

from gomosjax.errors import InputError
from gomosjax.io.tropomi import Region
from gomosjax.pipeline.nadir.driver import retrieve_nadir
from gomosjax.pipeline.nadir.setup import Calibration, NadirSetup
from gomosjax.pipeline.occultations import retrieve_occultations
from gomosjax.pipeline.product import Extras
from gomosjax.pipeline.sources import Input, Inputs, Progress, Sources
from gomosjax.pipeline.spectroscopy import CrossSections
from gomosjax.retrievals.nadir.recipe import is_nadir
from gomosjax.retrievals.recipe import DEFAULT_RECIPE

_MOST_BATCH = 1024


def retrieve(
    inputs: Inputs,
    *,
    recipe: str | os.PathLike[str] = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
    covariance: bool = False,
    fits: bool = False,
    error_budget: bool = False,
    solar: Input | None = None,
    slit: str | os.PathLike[str] | None = None,
    soft_calibration: Input | None = None,
    region: Region | None = None,
    batch_size: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Retrieve profiles from GOMOS transmissions, or ozone from nadir spectra.

    An input that cannot be used raises an `InputWarning`, is listed in the attribute
    `failed_inputs`, and changes nothing else.

    Args:
        inputs: Files, folders, glob patterns, or datasets from `read` or a simulator.
        recipe: A name from `recipes`, or the path of a TOML file. It decides the geometry.
        cross_sections: By gas, a table or file to use instead of the embedded one, or several
            at different temperatures.
        covariance: Also give the full error covariance of each profile; in nadir it always is.
        fits: Also give the measured and the fitted spectra.
        error_budget: For occultations, also give the errors that `[systematic]` implies.
        solar: In nadir, the instrument's solar spectra, or `"reference"` for the embedded Sun.
        slit: In nadir, a text file of the slit function.
        soft_calibration: In nadir, what `nadir.soft_calibration` gave, or a file of it.
        region: In nadir, keep the ground pixels within south, north, west and east, in degrees.
        batch_size: Retrievals that are mapped in one compiled call. One suits a CPU.
        progress: Called with the number of inputs done and their total.

    Returns:
        One row on `time` for each occultation or ground pixel, in the order of the inputs.

    Raises:
        InputError: A setting is wrong, or no input is usable.
    """
    if not 1 <= batch_size <= _MOST_BATCH:
        raise InputError(f"the batch size must be from 1 to {_MOST_BATCH}, not {batch_size}")
    calibration = Calibration(solar, slit, soft_calibration)
    if is_nadir(recipe):
        if error_budget:
            raise InputError(f"{recipe}: an error budget needs an occultation recipe")
        setup = NadirSetup(recipe, cross_sections, calibration)
        return retrieve_nadir(Sources(inputs, progress), setup, region, fits, batch_size)
    for name, given in (calibration._asdict() | {"region": region}).items():
        if given is not None:
            raise InputError(f"{recipe}: {name} needs a nadir recipe, such as opera or godfit")
    sources, extras = Sources(inputs, progress), Extras(covariance, fits)
    return retrieve_occultations(sources, recipe, cross_sections, extras, error_budget, batch_size)
