"""An MkDocs hook for links that leave `docs/`, which work in a clone but would not in the site.

A linked file, such as a recipe or a notebook, is copied into the site. A link to a folder becomes
plain text. A link to nothing is left alone, so that the strict build reports it.
"""

import re
from pathlib import Path, PurePosixPath

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\[\]]+)\]\((\.\./[^)#\s]*)\)")


def _outside(page: File, link: str) -> Path | None:
    """What a link leads to, if that exists outside the manual."""
    target = (ROOT / "docs" / page.src_uri).parent.joinpath(link).resolve()
    is_outside = target.is_relative_to(ROOT) and not target.is_relative_to(ROOT / "docs")
    return target if is_outside and target.exists() else None


def _copy_of(target: Path) -> str:
    """Browsers show a `.txt` file, where they would download a recipe."""
    ending = "" if target.suffix == ".ipynb" else ".txt"
    return f"source/{target.relative_to(ROOT).as_posix()}{ending}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    targets = {
        _outside(page, link)
        for page in files.documentation_pages()
        for _, link in LINK.findall(page.content_string)
    }
    for target in targets:
        if target and target.is_file():
            files.append(File.generated(config, _copy_of(target), abs_src_path=str(target)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    to_top = "../" * len(PurePosixPath(page.file.src_uri).parent.parts)

    def moved(link: re.Match[str]) -> str:
        if (target := _outside(page.file, link[2])) is None:
            return link[0]
        return f"[{link[1]}]({to_top}{_copy_of(target)})" if target.is_file() else link[1]

    return LINK.sub(moved, markdown)
