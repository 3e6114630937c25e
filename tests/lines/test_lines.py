import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hitran_support import LINE_FILES, hapi_cross_section, made_up_band, quietly, record
from scipy.special import voigt_profile

from gomosjax import InputError, lines
from gomosjax._base.errors import RetrievalWarning
from gomosjax._base.tables import load_table
from gomosjax.lines import table_cache as line_tables
from gomosjax.lines.voigt import partition_sums

GRID_PER_CM = np.arange(10595.0, 10625.0, 0.004)


@pytest.fixture(scope="module")
def band(tmp_path_factory):
    return made_up_band(tmp_path_factory.mktemp("lines") / "band.par", 1, (10600, 10620), 1e-22, 12)


@pytest.fixture(scope="module")
def spectrum(band):
    return lines.LineSpectrum(lines.read(band), GRID_PER_CM)


@pytest.mark.parametrize("gas", LINE_FILES)
def test_cross_sections_match_hapi(gas, hapi, line_files, measured):
    found, theirs = lines.read(line_files[gas], gas), hapi_cross_section(line_files[gas])
    # No point lies just on a line's cut-off, where rounding would decide.
    first, last = found.wavenumber_per_cm[[0, -1]]
    grid = np.linspace(first - 1, last + 1, 40_001) + 1.23e-7
    ours, worst = lines.LineSpectrum(found, grid), 0
    for state in [(101325, 296.0), (1e4, 213.7), (100, 263.0), (1, 183.0), (9e4, 305.0, 0.03)]:
        expected = theirs(grid, *state)
        np.testing.assert_allclose(ours(*state), expected, rtol=1e-3)
        worst = max(worst, np.abs(ours(*state) / expected - 1)[expected > 0].max())
    measured(f"{100 * worst:.3f} %")
    assert worst < {"O2": 2.5e-4, "O3": 1.2e-4, "H2O": 2.5e-4}[gas]


def test_partition_sums_between_their_nodes_match_hapi(hapi):
    table = load_table("isotopologues")
    pairs = list(zip(table["molecule"], table["isotopologue"], strict=True))
    for kelvin in (154.0, 296.0, 733.0):
        with quietly():
            expected = [hapi.partitionSum(*pair, kelvin) for pair in pairs]
        np.testing.assert_allclose(partition_sums(kelvin), expected, rtol=5e-4)


@pytest.mark.parametrize("pressure_pa", [0.0, 10.0, 5e3, 101325.0, 2e6])
def test_one_line_is_scipys_voigt_profile(pressure_pa, tmp_path):
    (tmp_path / "one.par").write_text(record(1, 10610.0, 1e-22, width=0.07, shift=-0.008))
    ours = lines.LineSpectrum(lines.read(tmp_path / "one.par"), GRID_PER_CM)(pressure_pa, 296.0)
    sigma = 10610 * np.sqrt(1.380649e-23 * 296 / (18.010565 * 1.66053907e-27)) / 299792458
    share = pressure_pa / 101325
    expected = 1e-22 * voigt_profile(GRID_PER_CM - 10610 + 0.008 * share, sigma, 0.07 * share)
    np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-12 * expected.max())


def test_derivatives_match_finite_differences(spectrum):
    table = lines.tabulate(spectrum, cache=False)

    def absorbed(x):
        changed = spectrum.lines._replace(
            intensity_cm=x[3] * spectrum.lines.intensity_cm,
            air_width_per_cm=x[4] * spectrum.lines.air_width_per_cm,
        )
        direct = eqx.tree_at(lambda s: s.lines, spectrum, changed)(
            7e3 * x[0], 223 * x[1], x[2] / 50
        )
        return jnp.exp(-1e22 * jnp.stack([direct, table(7e3 * x[0], 223 * x[1])])).mean(axis=1)

    at = jnp.ones(5)
    expected = np.transpose(
        [(absorbed(at + h) - absorbed(at - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    )
    assert (np.abs(expected[0]) > 1e-4).all()
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(absorbed))(at), expected, rtol=1e-6, atol=1e-10)


def test_table_matches_line_by_line_and_holds_beyond_its_nodes(spectrum, measured):
    table, random, worst = lines.tabulate(spectrum, cache=False), np.random.default_rng(0), 0
    states = np.array([10 ** random.uniform(0, 5, 30), random.uniform(170, 310, 30)])
    direct, looked_up = jax.vmap(spectrum)(*states), table(*states)
    for column_cm2 in (1e19, 1e21, 1e23):
        widths = [np.expm1(-column_cm2 * values).sum(axis=1) for values in (looked_up, direct)]
        worst = max(worst, np.abs(widths[0] / widths[1] - 1).max())
    peaks = np.abs(looked_up - direct).max(axis=1) / direct.max(axis=1)
    measured(f"equivalent widths {100 * worst:.3f} %, points {100 * peaks.max():.2f} % of the peak")
    assert worst < 1e-4 and peaks.max() < 4e-3
    np.testing.assert_allclose(table(0.01, 400.0), spectrum(0.5, 330.0), rtol=1e-6)


def test_table_is_cached_by_all_that_it_depends_on(spectrum, band, tmp_path, monkeypatch):
    nodes = {"pressure_pa": [1, 10, 100, 1e3], "temperature_k": [200, 220, 240, 260]}
    first = lines.tabulate(spectrum, **nodes, cache=tmp_path)
    (stored,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(lines.LineSpectrum, "__call__", None)
        again = lines.tabulate(spectrum, **nodes, cache=tmp_path)
    stored.write_bytes(stored.read_bytes()[:-8] + bytes(8))
    mended = lines.tabulate(spectrum, **nodes, cache=tmp_path)
    unwritable = lines.tabulate(spectrum, **nodes, cache=stored / "below a file")
    for table in (again, mended, unwritable):
        np.testing.assert_array_equal(table.values_cm2, first.values_cm2)

    found = lines.read(band)
    for other in (
        lines.LineSpectrum(found._replace(intensity_cm=2 * found.intensity_cm), GRID_PER_CM),
        lines.LineSpectrum(found, GRID_PER_CM + 0.01),
        lines.LineSpectrum(found, GRID_PER_CM, wing_per_cm=5.0),
    ):
        values = lines.tabulate(other, **nodes, cache=tmp_path).values_cm2
        assert not np.array_equal(values, first.values_cm2)


def test_misuse_is_refused_or_gives_nan(spectrum, band, monkeypatch):
    found = lines.read(band)
    assert np.isnan(spectrum(1e3, 20.0)).any() and np.isnan(spectrum(-1.0, 250.0)).all()
    assert np.isnan([spectrum(1e3, 250.0, ratio) for ratio in (-1.0, 5000.0)]).all()
    assert not lines.LineSpectrum(found, GRID_PER_CM + 100)(1e3, 250.0).any()
    with pytest.raises(InputError, match="strictly increase"):
        lines.LineSpectrum(found, GRID_PER_CM[::-1])
    with pytest.raises(InputError, match="choose one gas"):
        lines.LineSpectrum(found._replace(isotopologue=np.arange(12)), GRID_PER_CM)
    with pytest.raises(InputError, match="4 or more"):
        lines.tabulate(spectrum, temperature_k=[200, 300])
    monkeypatch.setattr(line_tables, "MOST_VALUES", 1000)
    with pytest.raises(InputError, match="the limit is"):
        lines.tabulate(spectrum)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Water, 2024\n\n" + text.lower().replace("\n", "\n\n")).encode("utf-8-sig"),
        lambda text: "\n".join(line.strip() for line in reversed(text.splitlines())).encode(),
        lambda text: "".join(f'"{line[:67]}",\n' for line in text.splitlines()).encode(),
        lambda text: (text + record(7, 13000.0, 1e-24)).encode(),
    ],
)
def test_resaved_file_reads_the_same(resave, band, tmp_path):
    (tmp_path / "other.par").write_bytes(resave(band.read_text()))
    np.testing.assert_array_equal(lines.read(tmp_path / "other.par", "h2o"), lines.read(band))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-40], "truncated: line 12"),
        (lambda text: text[:-120], "line 12 is not a whole record"),
        (lambda text: text[:8] + text[9:], "line 1 is not a whole record"),
        (lambda text: text.replace(".", ","), "line 1 is not a whole record"),
        (lambda text: text[:36] + "x" + text[37:], "line 1 has the air width"),
        (lambda text: "99" + text[2:], "molecule 99"),
        (lambda text: text + text, "12 records are repeated .line 13 repeats line 1"),
        (lambda text: text[:13] + text[160:], "line 1 is not a whole record"),
        (lambda text: text[:20] + text[160:], "line 1 is not a whole record"),
        (lambda text: text[36:], "line 1 is not a whole record"),
        (lambda text: text[100:], "line 1 is not a whole record"),
        (lambda text: "300 1.5\n301 1.6\n", "no records"),
        (lambda text: record(7, 13000.0, 1e-24), "lines of O2, and none of H2O"),
    ],
)
def test_damaged_file_is_refused_with_its_cause(damage, cause, band, tmp_path):
    (tmp_path / "bad.par").write_text(damage(band.read_text()))
    with pytest.raises(InputError, match=rf"bad\.par: .*{cause}"):
        lines.read(tmp_path / "bad.par", "H2O")


def test_three_digit_exponent(tmp_path):
    (tmp_path / "weak.par").write_text(record(1, 10610.0, 2.7e-64).replace("E-64", "-164"))
    assert lines.read(tmp_path / "weak.par").intensity_cm == [2.7e-164]


def test_a_few_repeats_are_refused_unless_they_follow_their_twins(tmp_path):
    path = made_up_band(tmp_path / "band.par", 1, (10600, 10620), 1e-22, 300)
    records = path.read_text().splitlines(keepends=True)
    path.write_text("".join(records[:200] + records[198:]))
    with pytest.raises(InputError, match="line 201 repeats line 199"):
        lines.read(path)
    path.write_text("".join(records[:200] + records[199:]))
    with pytest.warns(RetrievalWarning, match="line 201 repeats line 200"):
        assert lines.read(path).intensity_cm.size == 301


def test_lines_of_unknown_energy_give_a_warning(tmp_path):
    (tmp_path / "one.par").write_text(record(1, 10610.0, 1e-22, energy=-1.0))
    with pytest.warns(RetrievalWarning, match="100% .* H2O .* unknown lower-state energy"):
        lines.LineSpectrum(lines.read(tmp_path / "one.par"), GRID_PER_CM)
