"""Print every known answer beside ours, as the tables of docs/known-answers.md.

Arguments name the areas or studies to run; by default, all. `--write` also puts the tables into
that page.
"""

import re
import sys
import warnings
from pathlib import Path

from scipy.integrate import IntegrationWarning

from known import AREAS, STUDIES, module_of
from oprisk_fast import OpriskWarning

PAGE = Path(__file__).parents[2] / "docs/known-answers.md"
HEAD = "| Model and figure | Source | Known | Ours | Allowed difference |\n|---|---|---:|---:|---:|"


def line(row, source):
    allowed = float(f"{row.tolerance:.2g}")
    ours = f"{row.ours:,.7g}" + ("" if row.agrees else " **differs**")
    return f"| {row.what} | {row.source or source} | {row.known:,.7g} | {ours} | {allowed:,.7g} |"


def write(title, section):
    before, *rest = re.split(rf"\n## {re.escape(title)}\n", PAGE.read_text())
    after = "".join("".join(rest).partition("\n## ")[1:])
    PAGE.write_text(before + section + after)


for category in (OpriskWarning, RuntimeWarning, IntegrationWarning):
    warnings.simplefilter("ignore", category)
for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
    warnings.simplefilter("error", category)
agree = True
for area in [word for word in sys.argv[1:] if word != "--write"] or AREAS | STUDIES:
    title, module = (AREAS | STUDIES)[area], module_of(area)
    rows = module.rows()
    table = "\n".join([HEAD, *(line(row, module.SOURCE) for row in rows)])
    section = f"\n## {title}\n\n{module.ABOUT.strip()}\n\n{table}\n"
    print(section, end="", flush=True)
    if "--write" in sys.argv:
        write(title, section)
    agree &= all(row.agrees for row in rows)
sys.exit(not agree)
