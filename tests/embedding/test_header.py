"""What is compiled against the header: of this release, of the first, and of a later one."""

import ctypes
import re
import shutil
from pathlib import Path

import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import embedding as c
from support.embedding import compile_c, doubles, load

RELEASED = Path(__file__).parents[1] / "fixtures/released_header"
HEADER = Path(op.get_include(), "oprisk_fast.h").read_text()
NOT_IMPORTED = 6
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]


def compile_library(directory, source):
    (directory / "probe.c").write_text(source)
    return ctypes.PyDLL(compile_c(directory / "probe.c", op.get_include(), *STRICT))


@pytest.mark.xdist_group("embedding")  # whose worker has Cython warmed up
def test_extension_built_against_version_1_runs(tmp_path):
    from Cython.Build import cythonize

    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    cythonize(str(tmp_path / "released.pyx"), include_path=[str(tmp_path)], quiet=True)
    module = load(compile_c(tmp_path / "released.c", tmp_path))
    assert module.VERSION == 1

    year, mode, uniforms, normals, losses, chain = module.draw(op.Weibull(1, 1), 5)
    assert year == (5, 50, 46)
    assert mode == pytest.approx(3, abs=0.01)
    samples = [uniforms, normals, losses, chain[::10]]
    distributions = [stats.uniform, stats.norm, stats.expon, stats.norm(3)]
    for sample, distribution in zip(samples, distributions, strict=True):
        assert stats.kstest(sample, distribution.cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="out of range"):
        module.draw(op.Weibull(1, 1), -5)
    with pytest.raises(op.InputError):
        module.draw("weibull", 5)

    # Its source needs no change for today's header.
    compile_c(tmp_path / "released.c", op.get_include(), "-fsyntax-only", "-Werror")


def test_cython_keeps_every_released_declaration():
    def parse_declarations(path):
        return set(
            re.findall(r"\w+\([^)]*\)|\w+ \w+$|OPRISK_\w+", _read_unwrapped(path), re.MULTILINE)
        )

    current = parse_declarations(Path(op.__file__).with_name("embedding.pxd"))
    assert parse_declarations(RELEASED / "embedding.pxd") - current == {
        "except OPRISK_BAD_ARGUMENT"
    }


def _read_unwrapped(path):
    return re.sub(r"(?<=[(,])\s+|,?\s+(?=\))", "", path.read_text())


def test_calls_before_import_return_error(tmp_path):
    entries = re.findall(r"^    (int|void|const char) \*?\(\*(\w+)\)\(([^)]*)\)", HEADER, re.M)
    assert len(entries) == HEADER.count("\n#define oprisk_")
    source = "#include <oprisk_fast.h>\nint start(void) { return oprisk_import(); }\n"
    source += "void policy(oprisk_policy *out) { *out = oprisk_default_policy(); }\n"
    for return_type, name, parameters in entries:
        zeros = ["0" for parameter in parameters.split(",") if parameter != "void"]
        call = f"oprisk_{name}({', '.join(zeros)})"
        result = {"int": "int", "void": "void", "const char": "const char *"}[return_type]
        source += f"{result} call_{name}(void) {{ {'return' * (return_type != 'void')} {call}; }}\n"
    probe = compile_library(tmp_path, source)

    for return_type, name, _ in entries:
        call = getattr(probe, f"call_{name}")
        call.restype = {"int": ctypes.c_int, "void": None, "const char": ctypes.c_char_p}[
            return_type
        ]
        if name.endswith("from_python"):
            with pytest.raises(RuntimeError, match=r"oprisk_import\(\) has not been called"):
                call()
        elif name in ("message", "last_error"):
            assert call() == c.oprisk_message(NOT_IMPORTED)
        else:
            assert call() == (NOT_IMPORTED if return_type == "int" else None)
    assert probe.start() == 0
    assert probe.call_uniforms() == c.OPRISK_BAD_ARGUMENT

    terms = doubles(*[-1] * 8)
    probe.policy(terms)
    assert list(terms) == list(c.oprisk_default_policy()) == list(vars(op.Insurance()).values())


def test_import_rejects_module_built_for_later_version(tmp_path):
    later = re.sub(r"API_VERSION (\d+)", lambda match: f"API_VERSION {int(match[1]) + 1}", HEADER)
    probe = compile_library(tmp_path, later + "int start(void) { return oprisk_import(); }")
    with pytest.raises(ImportError, match="upgrade oprisk-fast"):
        probe.start()
