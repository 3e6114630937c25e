import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax import InputError, read_cross_section
from gomosjax._files.cross_section_files import read_cross_section_option

CLEAN = """# vacuum wavelength (nm) and cross section (cm2) at 223 K and 293 K
300.5 3.5e-19 3.9e-19
310.0 8.5e-20 1.0e-19
320.0 2.5e-20 3.0e-20
"""
BARE = CLEAN.split("\n", 1)[1]
HEAD, *ROWS = CLEAN.splitlines()
SAVED = {
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "utf-16": CLEAN.replace(" ", "\t").encode("utf-16"),
    "latin-1": ("Mesures de l'été\n" + CLEAN.replace("cm2", "cm²")).encode("latin-1"),
    "upper case": CLEAN.upper().encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "commas": "\n".join([HEAD, *(row.replace(" ", ",") for row in ROWS)]).encode(),
    "semicolons": "\n".join(
        [HEAD, *(r.replace(" ", ";").replace(".", ",") for r in ROWS)]
    ).encode(),
    "descending": "\n".join([HEAD, *ROWS[::-1]]).encode(),
    "fortran": CLEAN.replace("e-", "D-").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        (tmp_path / "lab.txt").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_cross_section(tmp_path / "lab.txt", **options)

    return read_content


def assert_clean(table):
    assert_allclose(table.wavelength_nm, [300.5, 310, 320], atol=1e-3)
    assert_allclose(table.temperature_k, [223, 293])
    assert_allclose(table.values, [[3.5e-19, 8.5e-20, 2.5e-20], [3.9e-19, 1e-19, 3e-20]])


@pytest.mark.parametrize("way", SAVED)
def test_file_as_people_save_it(read, way):
    assert_clean(read(SAVED[way]))


@pytest.mark.parametrize(
    ("first_column", "scale", "options"),
    [
        (
            [3005, 3100, 3200],
            1e20,
            {"wavelength": "angstrom", "unit": "1e-20cm2", "medium": "vacuum"},
        ),
        ([0.3005, 0.31, 0.32], 1e-4, {"wavelength": "um", "unit": "m2", "medium": "vacuum"}),
        ([33277.87, 32258.06, 31250], 1, {"wavelength": "cm-1", "unit": "cm2"}),
        ([300.4124, 309.9101, 319.9075], 1, {"wavelength": "nm", "unit": "cm2", "medium": "air"}),
    ],
)
def test_equivalent_units_and_media_agree(read, first_column, scale, options):
    values = scale * np.loadtxt(ROWS)[:, 1:]
    text = "\n".join(
        f"{x} {cold} {warm}" for x, (cold, warm) in zip(first_column, values, strict=True)
    )
    assert_clean(read(text, temperature=[223, 293], **options))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BARE, r",medium=air\|vacuum,wavelength=.*,unit=.*,temperature=KELVIN/KELVIN"),
        (CLEAN.replace("vacuum ", ""), r"each: ,medium=air\|vacuum$"),
        (CLEAN.replace("e-19", "").replace("e-20", "e-1"), "not physical"),
        (CLEAN.replace("8.5e-20", "n/a"), "line 3"),
        (CLEAN.replace("8.5e-20", "nan"), "not finite"),
        (CLEAN.replace("3.5e-19 ", "n/a "), "line 2"),
        (CLEAN.replace("310.0", "330.0"), "out of order"),
        ("", "empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_refusal_names_file_and_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"lab\.txt: .*{cause}"):
        read(content)


def test_command_line_form(tmp_path):
    path = tmp_path / "a,b=c.txt"
    path.write_text(BARE)
    facts = "medium=vacuum,wavelength=nm,unit=cm2,temperature=223/293"
    gas, table = read_cross_section_option(f"O3={path},{facts}")
    assert gas == "O3"
    assert_clean(table)
    with pytest.raises(InputError, match="unknown option colour"):
        read_cross_section_option(f"O3={path},colour=red")


# The file, what it does not state, and a wavelength, temperature and value from the literature.
PLAIN = "wavelength=nm,unit=cm2,temperature"
LABORATORY = [
    (f"mainz/O3_Serdyuchenko_223K.txt,medium=vacuum,{PLAIN}=223", 253.73, 223, 1.13e-17),
    ("mainz/O4_Hermans_298K.txt,medium=air,wavelength=nm,unit=cm5,temperature=298",
     477.1, 298, 6.6e-46),
    (f"qdoas/no2_298K_vanDaele.xs,medium=air,{PLAIN}=298", 404.8, 298, 5.9e-19),
    ("libradtran/crs_NO2_UBremen_cf.dat", 404.8, 293, 5.9e-19),
    ("libradtran/crs_O3_UBremen_cf.dat", 253.73, 293, 1.13e-17),
    ("libradtran/crs_o3_pab_cf.dat", 253.73, 293, 1.15e-17),
    ("tuv/1995Malicet_O3.txt,medium=air,wavelength=nm,unit=cm2", 253.73, 295, 1.13e-17),
    ("tuv/NO3_IUPAC.abs,medium=air", 662.2, 298, 2.2e-17),
]  # fmt: skip


@pytest.mark.parametrize(("option", "nm", "kelvin", "expected"), LABORATORY)
def test_laboratory_file(shared, option, nm, kelvin, expected):
    _, table = read_cross_section_option(f"X={shared}/data/spectroscopy/{option}")
    value = np.interp(nm, table.wavelength_nm, table.at_temperatures(np.array([kelvin]))[0])
    assert_allclose(value, expected, rtol=0.08)


def test_hitran_blocks_and_ring_spectrum(shared):
    folder = shared / "data/spectroscopy"
    table = read_cross_section(folder / "hitran/CFC-113_IR00.xsc")
    stated_peak = float((folder / "hitran/CFC-113_IR00.xsc").read_text().split()[6])
    assert table.temperature_k.size == 6
    assert_allclose(table.values[-1, table.wavelength_nm > 10000].max(), stated_peak, rtol=0.01)
    facts = {"medium": "air", "wavelength": "nm", "unit": "1", "temperature": 250}
    assert read_cross_section(folder / "ring/Ring_iFit.txt", **facts).unit == "1"


@pytest.mark.parametrize(
    "name", ["O2_hit12_750-776nm.par", "H2O_hit09_cut.par", "O3_format_sample.data"]
)
def test_line_list_is_refused_as_such(shared, name):
    with pytest.raises(InputError, match="line list"):
        read_cross_section(shared / "data/spectroscopy/hitran" / name)


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("cell", ["n/a", "", "#N/A", "#DIV/0!"])
def test_row_with_a_damaged_wavelength_is_not_dropped(tmp_path, cell, row):
    lines = [f"{250 + step},1.0e-17,2.0e-17" for step in range(4)]
    lines[row] = f"{cell},1.0e-17,2.0e-17"
    path = tmp_path / "o3.csv"
    path.write_text("\n".join(["nm in vacuum,223 K cm2,273 K cm2", *lines]))
    with pytest.raises(InputError, match=f"line {row + 2} "):
        read_cross_section(path)


COLUMNS = "# Column 1: vacuum wavelength (nm)\n# Column 2: cm2 at 223 K\n# Column 3: cm2 at 293 K\n"


@pytest.mark.parametrize(
    "remark",
    [
        "Spectra of ozone at 223 K and 293 K",
        "Resolution 0.5 cm-1, in steps of 0.1 A",
        "The noise is 1e-22 cm2",
        "Ozone in air, 300-320 nm",
        "A. Author (1998), Ozone from 203 K over 243 K to 298 K",
    ],
)
def test_remark_in_passing_changes_nothing(read, remark):
    assert_clean(read(f"# {remark}\n{COLUMNS}{BARE}"))


@pytest.mark.parametrize(
    ("heading", "open_matter"),
    [
        (f"# Spectra at 293 K and 223 K\n{COLUMNS}", "temperature"),
        ("# Spectra of ozone at 223 K and 293 K\n# vacuum nm, cm2\n", "temperature"),
        (COLUMNS.replace("cm2 at 293", "error in cm2 at 293"), "temperature"),
        (f"# The original wavelengths were in air\n{COLUMNS}", "medium"),
        ("# Ozone in air, 300-320 nm\n" + COLUMNS.replace("vacuum ", ""), "medium"),
        ("# Resolution: 0.1 nm\n" + COLUMNS.replace(" (nm)", ""), "wavelength"),
        ("# Range 300-320 nm\n" + COLUMNS.replace(" (nm)", ""), "wavelength"),
        ("# Bath medium: air\n" + COLUMNS.replace("vacuum ", ""), "medium"),
        ("# vacuum nm, cm2 at 223 K and 293 K\n# wl xs293 xs223\n", "temperature"),
        ("# Errors are in cm2\n" + COLUMNS.replace("cm2", "sigma"), "unit"),
    ],
)
def test_what_is_said_in_passing_or_twice_over_is_asked_for(read, heading, open_matter):
    with pytest.raises(InputError, match=rf"each: ,{open_matter}=[^,]*$"):
        read(heading + BARE)


@pytest.mark.parametrize(
    ("first", "last", "torr"), [(780.5, 995, 0), (9e3, 4e4, 760), (3e4, 4e4, 1013.2)]
)
@pytest.mark.parametrize("molecule", ["O3", "N2O5", "HCHO"])
def test_xsc_heading_whose_columns_touch(read, molecule, first, last, torr):
    heading = f"{molecule:>20}{first:10.4f}{last:10.4f}{10:7}{220:7.2f}{torr:6.1f} 1.000E-18  0.5"
    table = read(f"{heading}\n{' 1.000E-18' * 9}-1.000E-22\n")
    assert_allclose(table.wavelength_nm[[0, -1]], [1e7 / last, 1e7 / first])
    assert table.temperature_k == 220
    assert_allclose(table.values[0, :2], [-1e-22, 1e-18])
