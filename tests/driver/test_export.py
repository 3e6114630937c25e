"""Every recipe lowers for CUDA. That needs no GPU, and tells nothing of its speed or results."""

import re
from functools import partial

import jax
import numpy as np
import pytest
import solar_support as sage
from hitran_support import made_up_band

import gomosjax
from gomosjax._base.presets import preset_names
from gomosjax._base.settings import for_device
from gomosjax._driver.programs import Launcher, over_batch

RECIPES = [
    name
    for name in preset_names("retrievals")
    if gomosjax.load_recipe(name).geometry_name != "merge"
]
ON_THE_DEVICE = re.compile(r"cu(solver|blas|sparse)?_\w+")
"""The routines of CUDA's libraries. A Python callback and LAPACK's routines have other names."""


class Launched(BaseException):
    """Carries the first batch out of `retrieve`, which would report an ordinary error and go on."""


def case_of(name, simulation, band, folder):
    recipe, geometry = name, gomosjax.load_recipe(name).geometry_name
    if geometry == "nadir":
        range_nm = (440.0, 560.0) if name == "chappuis" else (265.0, 340.0)
        return gomosjax.nadir.simulate(range_nm=range_nm).spectra, {"recipe": name}
    if geometry == "limb":
        return gomosjax.limb.simulate(count=3).spectra, {"recipe": name}
    if geometry == "thermal":
        recipe = {"extends": name, "spectral": {"range_per_cm": [1060, 1075], "oversampling": 25}}
        spectra = gomosjax.thermal.simulate(band, recipe=recipe).spectra
        return spectra, {"recipe": recipe, "lines": band}
    if name in ("h2o", "o2"):
        number, range_per_cm = (1, (10490, 10790)) if name == "h2o" else (7, (12900, 13260))
        lines = made_up_band(folder / "lines.par", number, range_per_cm, 6e-24, 40)
        return gomosjax.simulate(lines=lines).level1b, {"recipe": name, "lines": lines}
    if name == "solar":
        for file, text in sage.FILES.items():
            (folder / file).write_text(text)
        km, nm = np.arange(10.0, 70.0, 0.75), sage.CENTRES_NM
        sunset = sage.least_dataset(km, nm, np.full((km.size, len(nm)), 0.9))
        return sunset, {"recipe": folder / "sage3-ozone.toml"}
    return simulation.level1b, {"recipe": name}


def host_traffic(exported):
    """What a program calls that is not on the device."""
    text = exported.mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    transfers = set(re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", text))
    return {call for call in calls if not ON_THE_DEVICE.fullmatch(call)} | transfers


def for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    with jax.enable_x64(True):
        return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_batch_is_one_program_on_the_device(name, simulation, band, tmp_path, monkeypatch, request):
    def start(launcher, tables, batch):
        raise Launched(launcher._program, tables, batch[0])

    measurement, options = case_of(name, simulation, band, tmp_path)
    monkeypatch.setattr(Launcher, "start", start)
    with pytest.raises(Launched) as launched:
        gomosjax.retrieve(measurement, workers=0, **options)
    program, tables, arrays = launched.value.args

    # Some loops are written otherwise for a CPU, and JAX remembers what it traced.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arrays)
    with jax.enable_x64(True):
        recipe = for_device(program.recipe)
    exported = for_cuda(partial(over_batch, program.function), recipe, tables, batch)
    assert {result.shape[0] for result in exported.out_avals} == {2}
    assert not host_traffic(exported)


def test_round_trip_to_the_host_would_be_seen():
    def detour(x):
        return jax.pure_callback(np.sin, x, x)

    with pytest.raises((NotImplementedError, ValueError), match=r"host_callbacks|backend cpu"):
        for_cuda(detour, np.ones(3))
    on_the_host = jax.export.export(jax.jit(jax.numpy.linalg.cholesky), platforms=["cpu"])
    assert host_traffic(on_the_host(np.eye(3, dtype="float32")))
