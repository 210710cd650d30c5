"""MkDocs hooks that add the pages with no file in docs/: the README, the gallery's scripts and the docstrings."""

import importlib
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
MODULES = ("polynewton", "polynewton.sklearn", "polynewton.plot", "polynewton.cvxpy")
_SCRIPT_LINK = re.compile(r"\]\(\.\./examples/gallery/(\w+)\.py\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages."""
    files.append(File.generated(config, "index.md", content=_read("README.md").replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    for name in _SCRIPT_LINK.findall(_read("docs/gallery.md")):
        script = f"examples/gallery/{name}.py"
        page = f"# {script}\n\n![The script's picture]({name}.png)\n\n```python\n{_read(script)}```\n"
        files.append(File.generated(config, f"gallery/{name}.md", content=page, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links to the gallery's scripts at their pages."""
    return _SCRIPT_LINK.sub(r"](gallery/\1.md)", markdown)


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _reference() -> str:
    parts = ["# Docstrings", "The [public names](api.md), as `help` shows them."]
    for module in MODULES:
        parts += [f"## {module}", *(f"::: {module}.{name}" for name in importlib.import_module(module).__all__)]
    return "\n\n".join(parts) + "\n"
