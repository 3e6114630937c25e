"""Small inputs that were once misread, each with a script that knows the right value."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_script_passes(shared):
    scripts = sorted((shared / "faults").glob("*/check.sh"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    runs = {
        script.parent.name: subprocess.run(["sh", script], env=os.environ | {"PATH": path})
        for script in scripts
    }
    assert runs
    assert not [name for name, run in runs.items() if run.returncode]
