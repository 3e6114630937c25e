import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hitran_support import LINE_FILES, made_up_ozone_band, quietly
from jaxtyping import install_import_hook

import gomosjax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# The shapes in the annotations of the compiled code are checked whenever it is traced.
_COMPILED = [
    "_base.interpolation", "oe.implicit_covariances", "oe.levenberg_marquardt",
    "oe.target_resolution", "oe.banded_matrices", "oe.linalg", "physics.rays", "physics.emission",
    "occultation.line_absorption", "occultation.temperature.retrieval", "occultation.paths",
    "occultation.photometer_correction", "occultation.retrieval", "occultation.doas_and_triplet",
    "occultation.spectral_inversion", "occultation.two_step", "occultation.vertical_inversion",
    "occultation.spectral_model", "occultation.one_step", "occultation.one_step_state",
    "occultation.shared_errors", "occultation.shared_fit", "occultation.two_step_profiles",
    "occultation.scintillation_strength", "occultation.ray_fits",
    "occultation.elements", "nadir.forward_model", "nadir.direct_fit", "nadir.elements",
    "nadir.retrieval", "nadir.results", "nadir.opera", "nadir.ral", "nadir.godfit", "nadir.doas",
    "limb.single_image", "limb.tomography", "limb.aerosol", "limb.air", "limb.inputs",
    "limb.model_errors", "limb.results", "limb.elements", "limb.optics",
    "limb.weighting_functions", "thermal.forward_model", "thermal.forli",
]  # fmt: skip
install_import_hook([f"gomosjax.{name}" for name in _COMPILED], "beartype.beartype")

SHARED = Path(__file__).parents[2] / "shared"


def pytest_configure(config):
    # Workers and subprocesses share compilations, and leave the user's cache alone.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="gomosjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # Workers that share cores lose much of their time to one another's spinning threads.
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    os.environ.setdefault("CODA_DEFINITION", "/usr/share/coda/definitions")


def pytest_terminal_summary(terminalreporter):
    reports = [*terminalreporter.getreports("passed"), *terminalreporter.getreports("failed")]
    lines = [f"{r.head_line}: {text}" for r in reports for _, text in r.user_properties]
    if lines:
        terminalreporter.section("measured")
        terminalreporter.line("\n".join(sorted(lines)))


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Each compiled kernel takes memory maps, and Linux ends a process that needs over 65,000."""
    from gomosjax._driver.executables import executable

    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        executable.cache_clear()


@pytest.fixture
def measured(request):
    """Call it with a figure that docs/validation.md quotes; the run prints them at its end."""
    return lambda text: request.node.user_properties.append(("measured", text))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def debian_tools():
    if not all(map(shutil.which, ("codadump", "harpcheck", "harpconvert", "harpmerge"))):
        pytest.skip("needs Debian's coda and harp packages")


@pytest.fixture(scope="session")
def simulation():
    return gomosjax.simulate(star_id=1, star_magnitude=-1.44, orbit=7, obliquity_deg=20.0)


@pytest.fixture(scope="session")
def level1b_file(simulation, tmp_path_factory):
    path = tmp_path_factory.mktemp("level1b") / "good.N1"
    gomosjax.write(simulation.level1b, path, to="n1")
    return path


@pytest.fixture(scope="session")
def profiles(level1b_file):
    return gomosjax.retrieve(level1b_file, covariance=True, fits=True)


@pytest.fixture(scope="session")
def line_files(shared):
    folder = shared / "data/spectroscopy/hitran"
    return {gas: folder / name for gas, name in LINE_FILES.items()}


@pytest.fixture(scope="session")
def band(tmp_path_factory):
    return made_up_ozone_band(tmp_path_factory.mktemp("lines"))


@pytest.fixture(scope="session")
def hapi():
    with quietly():
        return pytest.importorskip("hapi", reason="needs hitran-api")
