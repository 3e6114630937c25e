"""The commands that compare, grid and merge."""

import os
from collections import defaultdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import gomosjax
from gomosjax._base.errors import InputError
from gomosjax._cli.options import Attributes, Inputs, Output, Validity, app, attributes, grid_values
from gomosjax._cli.terminal import keep_compilations, reporting, tell

if TYPE_CHECKING:
    import xarray as xr

Screen = Annotated[bool, Option(help="Apply ESA's rules to GOMOS, and physical limits to others.")]


class Period(StrEnum):
    day = "day"
    month = "month"


def _check(output: Path, *inputs: list[str] | None) -> None:
    from gomosjax._driver.sources import check_output

    check_output(output, [item for items in inputs for item in items or []])


def _store(result: "xr.Dataset", output: Path) -> None:
    from gomosjax._cli import summaries

    gomosjax.write(result, output)
    for line in summaries.of_output(result, output):
        tell(line)


@app.command()
def compare(
    inputs: Inputs,
    reference: Annotated[
        list[str],
        Option(
            "--reference",
            "-r",
            metavar="INPUT",
            help="Sondes, lidars, ground totals or other profiles: a file, a folder or a quoted "
            "pattern. Repeat for more.",
        ),
    ],
    output: Output,
    distance: Annotated[
        float | None, Option(metavar="KM", help="By default 500 limb, 100 nadir, 150 totals.")
    ] = None,
    hours: Annotated[float | None, Option(help="By default 2 for nadir profiles, else 12.")] = None,
    footprint: Annotated[
        bool, Option("--footprint", help="The station must lie within the ground pixel.")
    ] = False,
    burst: Annotated[float, Option(metavar="HPA", help="A sonde must reach it.")] = 10.0,
    latitudes: Annotated[str, Option(metavar="EDGES", help="Of the bands.")] = "-90,-30,30,90",
    requirement: Annotated[
        tuple[float, float] | None,
        Option(metavar="% %", help="In the troposphere and the stratosphere."),
    ] = None,
    screen: Screen = True,
    validity: Validity = None,
) -> None:
    """Compare ozone with the nearest reference, smoothed by the retrieval's kernel."""
    from gomosjax._cli import summaries

    with reporting("comparing") as progress:
        _check(output, inputs, reference)
        result = gomosjax.compare(
            inputs,
            reference,
            distance_km=distance,
            hours=hours,
            footprint=footprint,
            burst_hpa=burst,
            latitude_edges_deg=grid_values(latitudes, "--latitudes") or (),
            requirement_percent=requirement,
            screen=screen,
            validity=validity,
            progress=progress,
        )
        _store(result, output)
        print(*summaries.of_comparison(result), sep="\n")


@app.command()
def grid(
    inputs: Inputs,
    output: Output,
    period: Period = Period.month,
    latitude_step: Annotated[float, Option(help="Degrees.")] = 10.0,
    longitude_step: Annotated[float, Option(help="Degrees; 360 gives zonal means.")] = 360.0,
    variable: Annotated[str | None, Option(help="By default the first input's ozone.")] = None,
    altitudes: Annotated[str | None, Option(metavar="KM", help="Like 10:50:1.")] = None,
    pressures: Annotated[str | None, Option(metavar="HPA", help="Like 100,50,10.")] = None,
    least_count: Annotated[int, Option(help="A cell with fewer values is empty.")] = 1,
    screen: Screen = True,
    validity: Validity = None,
    attribute: Attributes = None,
) -> None:
    """Make daily or monthly means, zonal or by latitude and longitude."""
    with reporting("gridding") as progress:
        _check(output, inputs)
        attrs = attributes(attribute)
        record = gomosjax.grid(
            inputs,
            period=period.value,
            latitude_step_deg=latitude_step,
            longitude_step_deg=longitude_step,
            variable=variable,
            altitude_km=grid_values(altitudes, "--altitudes"),
            pressure_hpa=grid_values(pressures, "--pressures"),
            least_count=least_count,
            screen=screen,
            validity=validity,
            progress=progress,
        )
        _store(record.assign_attrs(attrs), output)


def _sensors(given: list[str]) -> dict[str, list[str]]:
    sensors = defaultdict(list)
    for text in given:
        name, _, item = text.partition("=")
        if not item or os.path.lexists(text):
            name, item = Path(text).stem, text
            if name in sensors:
                raise InputError(f"{text}: two inputs are called {name}; write NAME={text}")
        sensors[name].append(os.path.expanduser(item))  # noqa: PTH111 (it keeps a final slash)
    return sensors


@app.command()
def merge(
    sensors: Annotated[
        list[str],
        Argument(
            metavar="[NAME=]INPUT...",
            help="Each is one sensor: a file, a folder or a quoted pattern. A name may repeat.",
        ),
    ],
    output: Output,
    recipe: Annotated[
        str,
        Option(
            metavar="NAME|FILE.toml",
            help="gto-ecv, sage-cci-omps, megridop, gop-ecv, msr or l2-l2; see `recipes`.",
        ),
    ],
    reference: Annotated[
        str | None, Option(metavar="NAME", help="By default the recipe's, or else the first.")
    ] = None,
    total: Annotated[
        list[str] | None, Option(metavar="INPUT", help="gop-ecv: the total ozone to scale to.")
    ] = None,
    reanalysis: Annotated[
        list[str] | None, Option(metavar="INPUT", help="gto-ecv: to extend it backward.")
    ] = None,
    ground: Annotated[
        list[str] | None, Option(metavar="INPUT", help="msr: WOUDC's daily totals.")
    ] = None,
    validity: Validity = None,
    attribute: Attributes = None,
) -> None:
    """Merge the ozone of several sensors into one record."""
    with reporting("merging") as progress:
        named, attrs = _sensors(sensors), attributes(attribute)
        _check(output, *named.values(), total, reanalysis, ground)
        keep_compilations()
        result = gomosjax.merge(
            named,
            recipe=recipe,
            reference=reference,
            total=total or None,
            reanalysis=reanalysis or None,
            ground=ground or None,
            validity=validity,
            progress=progress,
        )
        _store(result.assign_attrs(attrs), output)
        tied = result.attrs.get("reference_sensor", "the ground")
        tell(f"merged {result.attrs['sensor']}; the reference is {tied}")
