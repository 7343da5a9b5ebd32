"""`oprisk info`: the versions and the platform, for a bug report or a benchmark."""

import argparse
import platform
from importlib import metadata

import joblib

from ..._kernels import simd
from ..._version import __version__

_EXTRAS = {
    "report": "matplotlib",
    "dask": "distributed",
    "arviz": "arviz",
    "parquet": "polars",
    "xlsx": "xlsxwriter",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes no arguments."""


def _format_version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def run(arguments: argparse.Namespace) -> int:
    print(f"oprisk-fast {__version__}")
    print(
        f"instruction set: {simd.get_instruction_set()} (available: "
        f"{', '.join(simd.list_instruction_sets())})"
    )
    print(f"cores: {joblib.cpu_count()}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(", ".join(map(_format_version, ["numpy", "scipy", "joblib"])))
    for extra, package in _EXTRAS.items():
        print(f"extra {extra}: {_format_version(package)}")
    return 0
