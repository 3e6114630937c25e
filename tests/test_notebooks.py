"""Every notebook, and every Python example in the manual, runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.heavy] * path.stem.endswith(("sensitivities", "batches")))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_notebook_draws_its_figures(path, tmp_path):
    client = pytest.importorskip("nbclient", reason="needs the dev extra")
    notebook = pytest.importorskip("nbformat").read(path, as_version=4)
    client.execute(notebook, cwd=tmp_path, timeout=800)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if EXAMPLE.search(path.read_text("utf-8"))],
    ids=lambda path: path.stem,
)
def test_examples_of_a_page(path, tmp_path):
    code = "\n".join(EXAMPLE.findall(path.read_text("utf-8")))
    environment = os.environ | {"MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, check=False
    )
    assert result.returncode == 0
