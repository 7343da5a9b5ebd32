"""Build host.c into ./host, against this Python and the package installed in it:

python build_host.py
"""

import json
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import oprisk_fast

SOURCE_DIRECTORY = Path(__file__).parent
LIBRARY_NAME = f"python{sysconfig.get_config_var('LDVERSION')}"
LIBRARY_DIRECTORIES = [Path(sysconfig.get_config_var(name)) for name in ("LIBDIR", "LIBPL")]


def get_setting(name: str) -> list[str]:
    return shlex.split(os.environ.get(name) or sysconfig.get_config_var(name) or "")


def compile_host(*arguments: str | Path) -> None:
    command = [
        *get_setting("CC"),
        *get_setting("CFLAGS"),
        f"-I{oprisk_fast.get_include()}",
        f"-I{sysconfig.get_path('include')}",
        f"-DPYTHON_EXECUTABLE={json.dumps(sys.executable, ensure_ascii=False)}",
        SOURCE_DIRECTORY / "host.c",
        *arguments,
    ]
    subprocess.run(command, check=True)


def build_executable() -> None:
    """Link with the flags of `python3-config --embed`, which a virtual environment lacks."""
    compile_host(
        *("-o", "host"),
        *(f"-L{directory}" for directory in LIBRARY_DIRECTORIES),
        f"-Wl,-rpath,{LIBRARY_DIRECTORIES[0]}",
        f"-l{LIBRARY_NAME}",
        *get_setting("LIBS"),
        *get_setting("SYSLIBS"),
        *get_setting("LINKFORSHARED"),
    )


def build_preload_library() -> None:
    """Build host.so, and a script that preloads it into the Python executable."""
    shim = SOURCE_DIRECTORY / "preload_main.c"
    compile_host(shim, "-Dmain=host_main", "-shared", "-fPIC", "-ldl", "-o", "host.so")
    # LD_PRELOAD cannot hold a path with a space, so LD_LIBRARY_PATH holds the directory.
    search_path = shlex.quote(str(Path.cwd())) + '"${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"'
    script = Path("host")
    script.write_text(
        f"#!/bin/sh\nexport LD_LIBRARY_PATH={search_path} LD_PRELOAD=host.so\n"
        f'exec {shlex.quote(sys.executable)} "$@"\n'
    )
    script.chmod(0o755)


if any(any(directory.glob(f"lib{LIBRARY_NAME}.*")) for directory in LIBRARY_DIRECTORIES):
    build_executable()
elif platform.libc_ver()[0] == "glibc":
    print(f"lib{LIBRARY_NAME} is not installed; ./host preloads host.so into {sys.executable}")
    build_preload_library()
else:
    sys.exit(f"lib{LIBRARY_NAME} is not in {LIBRARY_DIRECTORIES[0]}; install it to link host.c")
