"""Print the requirements of the package and of the extras named in the arguments.

Installing these, instead of the package with its extras, does not compile the kernels again.
"""

import sys
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text())["project"]


def iter_requirements(extras: Iterable[str]) -> Iterator[str]:
    for extra in extras:
        for line in PROJECT["optional-dependencies"][extra]:
            if line.startswith("oprisk-fast["):
                yield from iter_requirements(line.removeprefix("oprisk-fast[")[:-1].split(","))
            else:
                yield line


print(*dict.fromkeys([*PROJECT["dependencies"], *iter_requirements(sys.argv[1:])]), sep="\n")
