"""Runs every code block of the README and the manual, page by page, in a scratch folder."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from oprisk_fast.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*/*.md"))]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
NUMBA = re.compile(r"^(?:import|from) numba\b", re.MULTILINE)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def run_in_bash(script):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        script = script.replace("8786", str(unused.getsockname()[1]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = subprocess.Popen(
        ["bash", "-ec", script], env={**os.environ, "PATH": path}, start_new_session=True
    )
    try:
        assert shell.wait(timeout=240) == 0, script
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


def run_commands(script):
    if re.search(r"[&|<>$;]", script):
        run_in_bash(script)
        return
    for line in script.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [":"]
        if program == "oprisk":
            assert main(arguments) == 0, line
        elif program == "make":
            # Not from within `make test`. CI runs the targets themselves.
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
        elif program != ":":
            run_in_bash(line)


def run_code_blocks(page, blocks, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in blocks:
        assert language in ("python", "sh", "toml", "text", "json"), code
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "sh":
            run_commands(code)
        elif language == "toml":
            Path("model.toml").write_text(code)
            years = [] if re.search(r"fft|panjer|tolerance", code) else ["--years", "20000"]
            assert main(["run", "model.toml", *years]) == 0, code


@pages
@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_code_blocks_run(page, tmp_path, monkeypatch):
    blocks = [block for block in BLOCK.findall(page.read_text()) if not NUMBA.search(block[1])]
    run_code_blocks(page, blocks, tmp_path, monkeypatch)


@pytest.mark.numba
@pytest.mark.parametrize(
    "page", [page for page in PAGES if NUMBA.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_code_blocks_run_with_numba(page, tmp_path, monkeypatch):
    run_code_blocks(page, BLOCK.findall(page.read_text()), tmp_path, monkeypatch)


@pages
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", BLOCK.sub("", page.read_text())):
        assert (page.parent / target).exists(), target


def test_contents_lists_every_page():
    contents = (ROOT / "docs/contents.md").read_text()
    page_names = {page.name for page in ROOT.glob("docs/*.md")} - {"contents.md"}
    assert [name for name in page_names if f"]({name})" not in contents] == []
