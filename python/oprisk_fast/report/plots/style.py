"""Matplotlib colours and settings for reports, and the check for the `report` extra."""

import importlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._errors import InputError

# Colours that are distinct under red-green colour blindness. Line styles differ too, for print.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f5fa8", "#d55e00", "#008a66", "#a0549a", "#6b7280"
INK = "#222222"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, "#56b4e9", "#b8860b", INK, GREY)
DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 3, "markeredgewidth": 0}
BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}

_SETTINGS = {
    "font.size": 8.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "axes.edgecolor": "#9ca3af",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "xtick.bottom": False,
    "ytick.left": False,
    # The browser renders the text, so any writing system is supported.
    "svg.fonttype": "none",
    "svg.hashsalt": "oprisk",
}
_STYLE_LOCK = threading.Lock()


def require_report_extra() -> None:
    """Raise `InputError` if a package that reports need is missing."""
    for package in ("matplotlib", "jinja2"):
        try:
            importlib.import_module(package)
        except ImportError:
            raise InputError(
                f"a report needs {package}, which is not installed: run "
                "`pip install matplotlib jinja2`, or install oprisk-fast with its `report` extra"
            ) from None


@contextmanager
def use_report_style() -> Iterator[None]:
    """Apply the report's global Matplotlib settings, and restore the user's afterwards."""
    from matplotlib import style

    with _STYLE_LOCK, style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
