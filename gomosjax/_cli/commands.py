"""The commands that retrieve, convert and plot. Each is a thin call of a public function."""

from collections import defaultdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gomosjax
from gomosjax._cli.options import Attributes, Inputs, Output, Validity, app, attributes
from gomosjax._cli.terminal import keep_compilations, reporting, tell


class Target(StrEnum):
    harp = "harp"
    netcdf = "netcdf"
    harmoz_alt = "harmoz-alt"
    harmoz_prs = "harmoz-prs"


class Quantity(StrEnum):
    number_density = "number_density"
    volume_mixing_ratio = "volume_mixing_ratio"
    partial_pressure = "partial_pressure"
    column_number_density = "column_number_density"


class Drawing(StrEnum):
    profiles = "profiles"
    kernels = "kernels"
    spectra = "spectra"
    curtain = "curtain"
    diagnosis = "diagnosis"


def _show_version(asked: bool) -> None:
    if asked:
        print(gomosjax.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Retrieve ozone and other profiles from satellite spectra.

    Exit status: 0 all inputs processed; 1 some failed and the rest were written; 2 wrong usage
    or nothing usable.
    """


@app.command()
def demo(
    folder: Annotated[Path, Option("--output", "-o", help="The folder to fill.")] = Path(
        "gomosjax-demo"
    ),
) -> None:
    """Simulate an occultation, retrieve it, and plot it against its truth."""
    with reporting("simulating, compiling and retrieving"):
        keep_compilations()
        gomosjax.demo(folder)
    tell(f"wrote the simulation, its profiles and three figures; look at {folder / 'profiles.png'}")


@app.command()
def retrieve(
    inputs: Inputs,
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            metavar="FILE.nc|FOLDER",
            help="One file, or a folder of parts. The same command resumes a stopped run.",
        ),
    ],
    recipe: Annotated[str, Option(metavar="NAME|FILE.toml", help="See `recipes`.")] = "algom2s",
    cross_section: Annotated[
        list[str] | None,
        Option(
            metavar="GAS=FILE",
            help="A laboratory spectrum; repeat for more gases or temperatures. Add what the file "
            "does not state, as in O3=o3.txt,medium=air,wavelength=nm,unit=cm2,temperature=223. "
            "The word laboratory alone takes all those of the extra of that name.",
        ),
    ] = None,
    lines: Annotated[
        Path | None, Option(help="For o2, h2o, forli: a HITRAN .par file.", readable=False)
    ] = None,
    covariance: Annotated[bool, Option("--covariance", help="Keep full covariances.")] = False,
    fits: Annotated[bool, Option("--fits", help="Keep measured and fitted spectra.")] = False,
    error_budget: Annotated[
        bool, Option("--error-budget", help="Add systematic errors; this is slow.")
    ] = False,
    solar: Annotated[
        str | None, Option(metavar="FILE|reference", help="Nadir: the solar spectra.")
    ] = None,
    slit: Annotated[Path | None, Option(help="Nadir: a table of the slit.", readable=False)] = None,
    soft_calibration: Annotated[
        Path | None, Option(help="Nadir: from nadir.soft_calibration.", readable=False)
    ] = None,
    region: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="S N W E", help="Nadir: keep the ground pixels within these degrees."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            metavar="N", help="Processes. By default a long run fills the cores; 0 starts none."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
    ] = None,
    batch_size: Annotated[
        int | None, Option(help="Retrievals in one call on one GPU; it is chosen for you.")
    ] = None,
) -> None:
    """Retrieve profiles from occultations, or from nadir, limb or thermal spectra."""
    from gomosjax._cli import summaries
    from gomosjax._driver.workers import keep_freed_memory
    from gomosjax._files.cross_section_files import read_cross_section_option
    from gomosjax._files.laboratory import ALL

    with reporting("retrieving") as progress:
        keep_compilations()
        keep_freed_memory()
        tables = defaultdict(list)
        named = cross_section == [ALL]
        for gas, table in map(read_cross_section_option, [] if named else cross_section or []):
            tables[gas].append(table)
        profiles = gomosjax.retrieve(
            inputs,
            recipe=recipe,
            cross_sections=ALL if named else tables,
            lines=lines,
            covariance=covariance,
            fits=fits,
            error_budget=error_budget,
            solar=solar,
            slit=slit,
            soft_calibration=soft_calibration,
            region=region,
            output=output,
            workers=workers,
            scheduler=scheduler,
            batch_size=batch_size,
            progress=progress,
        )
        for line in (
            *summaries.of_output(profiles, Path(output)),
            *summaries.of_retrieval(profiles),
        ):
            tell(line)


@app.command()
def convert(
    inputs: Inputs,
    output: Output,
    to: Annotated[
        Target, Option(help="HARP's netCDF-3, netCDF-4, or the layouts of the Ozone CCI.")
    ] = Target.harp,
    quantity: Annotated[
        Quantity | None, Option(help="Convert the gases' profiles, with kernels and covariances.")
    ] = None,
    validity: Validity = None,
    attribute: Attributes = None,
) -> None:
    """Join products of one kind into a file with HARP's names, or write HARMOZ."""
    from gomosjax._cli import summaries

    with reporting("reading") as progress:
        joined = gomosjax.convert(
            inputs,
            to=to.value,
            quantity=quantity.value if quantity else None,
            validity=validity,
            output=output,
            attributes=attributes(attribute),
            progress=progress,
        )
        for line in summaries.of_output(joined, output):
            tell(line)


@app.command()
def screen(
    inputs: Inputs,
    output: Annotated[Path | None, Option("--output", "-o", help="Without it, only count.")] = None,
    validity: Validity = None,
) -> None:
    """Remove what must not be used: of GOMOS by ESA's rules, of others by their own flags."""
    from gomosjax._cli import summaries

    with reporting("screening") as progress:
        screened = gomosjax.screen(inputs, validity=validity, output=output, progress=progress)
        if output:
            for line in summaries.of_output(screened, output):
                tell(line)
        print(*summaries.of_screening(screened), sep="\n")


@app.command()
def plot(
    product: Annotated[Path, Argument(metavar="INPUT", readable=False)],
    output: Annotated[Path, Option("--output", "-o", help="A .png, .pdf or .svg file.")],
    kind: Annotated[Drawing | None, Option(help="By default the profiles, if any.")] = None,
    row: Annotated[int, Option(help="Which occultation or ground pixel, from 0.")] = 0,
    truth: Annotated[Path | None, Option(help="Profiles to compare with.")] = None,
    altitude: Annotated[
        list[float] | None, Option(metavar="KM", help="Of a spectrum, or of a record's level.")
    ] = None,
) -> None:
    """Draw profiles, kernels, spectra, a diagnosis, a curtain, a comparison or a record."""
    from gomosjax._api.plot import save_figure

    with reporting("drawing"):
        figure = gomosjax.plot(
            product,
            kind.value if kind else None,
            row=row,
            truth=truth,
            altitudes_km=altitude or None,
        )
        save_figure(figure, output)
    tell(f"wrote {output}")


@app.command()
def recipes(
    name: Annotated[str | None, Argument(help="Print this one, to copy and edit.")] = None,
) -> None:
    """List the recipes, or print one."""
    texts = gomosjax.recipes()
    if name is None:
        for key, text in texts.items():
            print(f"{key:15}{text.splitlines()[0].removeprefix('# ')}")
    elif name.lower() in texts:
        print(texts[name.lower()], end="")
    else:
        raise typer.BadParameter(f"{name} is none of {', '.join(texts)}")
