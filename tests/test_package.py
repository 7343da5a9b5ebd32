"""What importing the package does."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import oprisk_fast


def test_importing_loads_little_and_changes_nothing():
    code = """
import logging, random, sys, warnings
import joblib, numpy, scipy.special

def state():
    generators = random.getstate(), numpy.random.get_state()[1].tolist()
    return list(warnings.filters), list(logging.root.handlers), numpy.geterr(), generators

before = state()
import oprisk_fast
assert state() == before
heavy = "pydantic rich python_calamine matplotlib jinja2 pandas scipy.stats scipy.optimize"
print(*set(heavy.split()) & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_help_imports_no_command_and_no_terminal_library():
    code = """
import sys
from oprisk_fast.cli import main

assert main(["--help"]) == 0
deferred = ("rich", "pydantic", "oprisk_fast.cli.commands.", "oprisk_fast.bayes")
assert not [name for name in sys.modules if name.startswith(deferred)]
"""
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("name", ["bayes", "files", "report"])
def test_lazy_submodule_is_imported_on_attribute_access(name):
    code = f"""
import sys
import oprisk_fast

assert "oprisk_fast.{name}" not in sys.modules
assert oprisk_fast.{name} is sys.modules["oprisk_fast.{name}"]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_kernels_import_nothing_above_them():
    for source in (Path(__file__).parents[1] / "src").rglob("*.p[yx][xdi]"):
        found = re.findall(r"(?:from|import) oprisk_fast\.?(\w*)", source.read_text())
        assert set(found) <= {"_kernels", "_errors", "embedding"}, source


def test_no_two_modules_or_classes_share_a_name():
    sources = [p for p in Path(oprisk_fast.__file__).parent.rglob("*.py") if p.stem != "__init__"]
    classes = [n for p in sources for n in re.findall(r"^class (\w+)", p.read_text(), re.MULTILINE)]
    for names in (classes, [source.stem for source in sources]):
        assert [name for name, count in Counter(names).items() if count > 1] == []
