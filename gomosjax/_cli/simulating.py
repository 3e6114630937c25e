"""The commands that simulate a measurement."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gomosjax
from gomosjax._base.errors import InputError
from gomosjax._cli.options import Output, app
from gomosjax._cli.terminal import keep_compilations, reporting, tell


def _keep_apart(output: Path, truth: Path | None) -> None:
    if truth and truth.resolve() == output.resolve():
        raise InputError(f"{truth}: the truth needs a file of its own")


@app.command()
def simulate(
    output: Annotated[Path, Option("--output", "-o", help="A .N1 or a .nc file.")],
    truth: Annotated[Path | None, Option(help="Also write the true profiles here.")] = None,
    time: Annotated[str, Option(help="UTC.")] = "2007-01-11T23:00",
    latitude: Annotated[float, Option(help="Degrees north.")] = 45.0,
    longitude: Annotated[float, Option(help="Degrees east.")] = 0.0,
    star_magnitude: Annotated[float, Option(help="Visual.")] = 0.0,
    star_temperature: Annotated[float, Option(help="Kelvin.")] = 11000.0,
    star_id: Annotated[int, Option(help="Number in the GOMOS catalogue.")] = 0,
    orbit: Annotated[int, Option(help="Orbit number.")] = 0,
    obliquity: Annotated[float, Option(help="Degrees from the vertical.")] = 10.0,
    lowest: Annotated[float, Option(help="Where the star is lost, in km.")] = 12.0,
    aerosol: Annotated[str, Option(help="low, typical, elevated or extreme.")] = "typical",
    noise: bool = True,
    scintillation: bool = True,
    oxygen: Annotated[bool, Option(help="Add the B and gamma bands of O2.")] = True,
    lines: Annotated[
        Path | None, Option(help="HITRAN lines of O2 or H2O, for the infrared.", readable=False)
    ] = None,
    seed: int = 0,
) -> None:
    """Simulate one GOMOS occultation."""
    with reporting("simulating"):
        if output.suffix.lower() not in (".n1", ".nc"):
            raise InputError(f"{output}: the name must end in .N1 or .nc, which sets the format")
        _keep_apart(output, truth)
        keep_compilations()
        level1b, profiles = gomosjax.simulate(
            time=time,
            latitude_deg=latitude,
            longitude_deg=longitude,
            star_magnitude=star_magnitude,
            star_temperature_k=star_temperature,
            star_id=star_id,
            orbit=orbit,
            obliquity_deg=obliquity,
            lowest_km=lowest,
            aerosol=aerosol,
            noise=noise,
            scintillation=scintillation,
            oxygen=oxygen,
            lines=lines,
            seed=seed,
        )
        gomosjax.write(level1b, output, to="n1" if output.suffix.lower() == ".n1" else "netcdf")
        if truth:
            gomosjax.write(profiles, truth)
    tell(f"wrote {level1b.sizes['time']} simulated spectra to {output}")


@app.command()
def simulate_nadir(
    output: Output,
    truth: Annotated[Path | None, Option(help="Also write the true profile here.")] = None,
    instrument: Annotated[str, Option(help="gome, gome2, sciamachy or tropomi.")] = "gome",
    range_nm: Annotated[tuple[float, float], Option("--range", help="In nm.")] = (265.0, 340.0),
    time: Annotated[str, Option(help="UTC.")] = "2008-04-04T09:30",
    latitude: Annotated[float, Option(help="Degrees north.")] = 50.0,
    solar_zenith: Annotated[float, Option(help="Degrees.")] = 45.0,
    viewing_zenith: Annotated[float, Option(help="Degrees.")] = 20.0,
    albedo: Annotated[float, Option(help="Of the ground.")] = 0.05,
    cloud_fraction: float = 0.0,
    ozone_factor: Annotated[float, Option(help="Times the climatology.")] = 1.0,
    noise: bool = True,
    count: Annotated[int, Option(help="Copies, each with noise of its own.")] = 1,
    seed: int = 0,
) -> None:
    """Simulate a nadir spectrum; `nadir.simulate` has more settings."""
    with reporting("simulating"):
        _keep_apart(output, truth)
        keep_compilations()
        spectra, profile = gomosjax.nadir.simulate(
            instrument=instrument,
            range_nm=range_nm,
            time=time,
            latitude_deg=latitude,
            solar_zenith_deg=solar_zenith,
            viewing_zenith_deg=viewing_zenith,
            albedo=albedo,
            cloud_fraction=cloud_fraction,
            ozone_factor=ozone_factor,
            noise=noise,
            count=count,
            seed=seed,
        )
        gomosjax.write(spectra, output)
        if truth:
            gomosjax.write(profile, truth)
    tell(f"wrote {count} simulated ground pixel(s) to {output}")
