"""Turn a plot function into a small SVG image for the page."""

import io
import re
from collections.abc import Callable
from typing import Any, cast
from urllib.parse import quote

from .axes import Axes

_BOTTOM, _TOP, _RIGHT = 0.44, 0.08, 0.2


def _minify_tag(tag: re.Match[str]) -> str:
    text = re.sub(r"(\.\d)\d{3,}", r"\1", tag[0])
    return re.sub(r"\s+", " ", re.sub(r'(?<=<g) id="[^"]*"|font-family: [^;"]*;? ?', "", text))


def _encode_data_url(svg: str) -> str:
    svg = re.sub(r"<metadata>.*?</metadata>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r">\s*\n\s*<", "><", re.sub(r"<[^>]*>", _minify_tag, svg))
    svg = svg.replace("<svg ", '<svg font-family="Helvetica, Arial, sans-serif" ', 1)
    # The page puts this between single quotes, which are escaped along with & and #.
    return "data:image/svg+xml," + quote(svg.strip(), safe=' <>="/:;,()')


def _reset_axes(ax: Axes) -> None:
    for artist in [*ax.lines, *ax.collections, *ax.patches, *ax.texts, ax.get_legend()]:
        if artist is not None:
            artist.remove()
    ax.containers.clear()
    ax.set(xscale="linear", yscale="linear", xlim=(0, 1), ylim=(0, 1), autoscale_on=True)
    ax.set(xmargin=0.05, ymargin=0.05)
    ax.relim()
    ax.set_axis_on()


class Canvas:
    """Renders plots in sequence.

    Creating axes and ticks takes as long as drawing, so one axes per size is reset and reused.
    """

    def __init__(self) -> None:
        self._axes: dict[tuple[float, float, float], Axes] = {}

    def draw(self, plot: Callable[[Axes], Any], width: float, height: float, left: float) -> str:
        """Render `plot` to a data URL. `width`, `height` and the `left` margin are in inches."""
        from matplotlib.backends.backend_svg import FigureCanvasSVG
        from matplotlib.figure import Figure

        # Fixed margins and label positions: a layout engine would draw every plot twice.
        inner_width, inner_height = width - left - _RIGHT, height - _BOTTOM - _TOP
        if (ax := self._axes.get((width, height, left))) is None:
            box = (left / width, _BOTTOM / height, inner_width / width, inner_height / height)
            ax = self._axes[width, height, left] = Figure((width, height)).add_axes(box)
            ax.set_title("", y=1)
        _reset_axes(ax)
        plot(ax)
        ticks = ax.yaxis.get_major_formatter().format_ticks(list(ax.yaxis.get_majorticklocs()))
        label_offset = min(0.14 + 0.06 * max(map(len, ticks), default=0), left - 0.16)
        ax.xaxis.set_label_coords(0.5, -0.25 / inner_height)
        ax.yaxis.set_label_coords(-label_offset / inner_width, 0.5)
        buffer = io.StringIO()
        FigureCanvasSVG(cast(Figure, ax.figure)).print_svg(buffer)
        return _encode_data_url(buffer.getvalue())
