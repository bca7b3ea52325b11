"""Build the manual as a site in build/site. A broken link, or a page without a place, fails it.

The pages keep their places in the repository, so one relative link serves both a reader of the
source and the site. Notebooks are shown with their stored outputs.
"""

import json
import logging
import re
import shutil
import sys
from pathlib import Path

from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort
from reference import reference_pages

ROOT = Path(__file__).resolve().parents[2]
_SOURCES = [
    "README.md",
    "LICENSE",
    "CITATION.cff",
    "docs/*.*",
    "docs/site/*.css",
    "models/*/*.*",
    "benchmarks/*.py",
]


def notebook_page(path: Path) -> str:
    """A notebook as Markdown, with its figures inside it."""
    blocks = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                blocks.append(
                    f"![Figure](data:image/png;base64,{''.join(data['image/png'].split())})"
                )
            elif text := data.get("text/plain") or "".join(output.get("text", "")):
                blocks.append(f"```text\n{text.rstrip()}\n```")
    return "\n\n".join(blocks) + "\n"


def gather(folder: Path) -> None:
    """Put every page, and every file that one may link to, in `folder`."""
    pages = reference_pages()
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{path.stem}.md"] = notebook_page(path)
    for path in (path for pattern in _SOURCES for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, folder / name)
        if path.suffix == ".md":
            pages[str(name)] = path.read_text(encoding="utf-8")
    for name, text in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        text = re.sub(r"(\]\((?!http)[^)]*)\.ipynb\)", r"\1.md)", text)
        (folder / name).write_text(text, encoding="utf-8")


def main() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    pages, site = ROOT / "build" / "pages", ROOT / "build" / "site"
    shutil.rmtree(pages, ignore_errors=True)
    gather(pages)
    settings = str(Path(__file__).with_name("mkdocs.yml"))
    try:
        build(load_config(settings, docs_dir=str(pages), site_dir=str(site), strict=True))
    except Abort as error:
        sys.exit(error.message)
    print(f"Open {(site / 'index.html').relative_to(ROOT)}")


if __name__ == "__main__":
    main()
