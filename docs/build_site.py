"""Builds the manual's site with Sphinx: `make docs`.

The README is the front page, and the tables of docs/contents.md are the site's menu. The API
reference has a page for each public name. Any warning, such as a broken link, fails the build.
"""

import importlib
import inspect
import posixpath
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import oprisk_fast

ROOT = Path(__file__).parents[1]
SITE = ROOT / "build" / "site"
MODULES = (
    "",
    ".distributions",
    ".fitting",
    ".bayes",
    ".capital",
    ".files",
    ".report",
    ".embedding",
)
SETTINGS = {
    "project": "oprisk-fast",
    "release": oprisk_fast.__version__,
    "extensions": ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"],
    "root_doc": "README",
    "html_theme": "furo",
    "html_title": "oprisk-fast",
    "html_show_copyright": False,
    "html_copy_source": False,
    "default_role": "literal",
    "highlight_language": "python",
    "myst_heading_anchors": 4,
    "add_module_names": False,
    "autosummary_generate": False,
    "autodoc_member_order": "bysource",
    "autodoc_typehints": "none",
    "napoleon_custom_sections": [("Attributes", "params_style")],
    "napoleon_use_rtype": False,
    "python_maximum_signature_line_length": 80,
    "toc_object_entries_show_parents": "hide",
}


def build_menu(contents: str) -> str:
    """Return a toctree for each section of `contents`, with paths relative to the site's root."""
    trees = [("Manual", ["All pages <docs/contents>"])]
    for section in contents.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        entries = [f"{title} <{posixpath.normpath(f'docs/{page}')}>" for title, page in pages]
        trees.append((caption, entries))
    trees.append(("Python API", [f"api/oprisk_fast{module}" for module in MODULES]))
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])
        for caption, pages in trees
    )


def write_api(directory: Path) -> None:
    """A name that several modules export is described under the first."""
    directory.mkdir()
    paths: dict[int, str] = {}
    for suffix in MODULES:
        module = importlib.import_module(f"oprisk_fast{suffix}")
        exported = {name: getattr(module, name) for name in module.__all__}
        public = {k: x for k, x in exported.items() if inspect.isclass(x) or inspect.isroutine(x)}
        new_names = [name for name, value in public.items() if id(value) not in paths]
        for name in new_names:
            path = paths[id(public[name])] = f"{module.__name__}.{name}"
            (directory / f"{path}.rst").write_text(
                _add_title(name, _format_entry(path, public[name]))
            )
        listed = "".join(f"   ~{paths[id(value)]}\n" for value in public.values())
        pages = "".join(f"   {module.__name__}.{name}\n" for name in new_names)
        text = f".. automodule:: {module.__name__}\n\n.. currentmodule:: None\n\n"
        text += (
            f".. autosummary::\n   :nosignatures:\n\n{listed}\n.. toctree::\n   :hidden:\n\n{pages}"
        )
        (directory / f"{module.__name__}.rst").write_text(_add_title(module.__name__, text))


def _format_entry(path: str, value: object) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {path}\n"
    foreign = "object, int, tuple, BaseException, dict, Mapping"
    return f".. autoclass:: {path}\n   :members:\n   :inherited-members: {foreign}\n"


def _add_title(title: str, text: str) -> str:
    return f"{title}\n{'=' * len(title)}\n\n{text}"


def build_site() -> int:
    with tempfile.TemporaryDirectory() as name:
        source = Path(name, "source")
        for directory in ("docs", "examples"):
            shutil.copytree(ROOT / directory, source / directory)
        for file in ("CHANGELOG.md", "CONTRIBUTING.md", "LICENSE"):
            shutil.copy(ROOT / file, source)
        readme = (ROOT / "README.md").read_text()
        menu = build_menu((ROOT / "docs/contents.md").read_text())
        (source / "README.md").write_text(readme + menu)
        (source / "conf.py").write_text("".join(f"{k} = {v!r}\n" for k, v in SETTINGS.items()))
        write_api(source / "api")
        shutil.rmtree(SITE, ignore_errors=True)
        status = build_main(["-q", "-W", "-d", f"{name}/doctrees", str(source), str(SITE)])
    if status == 0:
        shutil.copy(SITE / "README.html", SITE / "index.html")
    return status


if __name__ == "__main__":
    sys.exit(build_site())
