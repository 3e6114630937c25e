"""The manual's reference is complete. `mkdocs build --strict` checks its links."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_reference_has_each_public_name_and_no_other():
    tool = runpy.run_path(ROOT / "tools/list_surface.py")
    for module in tool["modules"]():
        page = ROOT / f"docs/reference/{module.__name__.rpartition('.')[2]}.md"
        shown = re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
        names = (name.split()[0] for name, _, _ in tool["entries"](module))
        # A method comes with its class.
        public = [f"{module.__name__}.{name}" for name in names if "." not in name]
        assert sorted(shown) == sorted(public), page.name
