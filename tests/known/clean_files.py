"""How often the input checks refuse or misread a synthetic loss file that contains no mistake."""

import tempfile
from collections import Counter

from known.row import Row
from support.clean_files import check_clean_file, count_correct_bank_cells

SOURCE = "The generator"
ABOUT = """
Each synthetic file has about 5 to 20,000 losses over 1 to 25 years, from one of the fittable
severity families, with Poisson or negative binomial counts. The files vary in language, encoding,
delimiter, number and date format, unit, titles, totals and other columns, and 15% are workbooks.
Each is read with the model that its user would write. A severity that cannot be fitted, as with too
few losses, does not count as refused. The bank has 560 lognormal cells in one file, and is run for
10,000 years. The checks were tuned on these seeds, 0 to 999. Of the seeds 20,000 to 20,999, on
which they were not, 3 are refused and none is misread.
"""
MAX_REFUSED_SHARE = 0.002
BANK_CELL_COUNT = 560


def rows(seeds=range(1_000)):
    with tempfile.TemporaryDirectory() as output_directory:
        counts = Counter(check_clean_file(seed, output_directory).status for seed in seeds)
        bank_counts = {
            layout: count_correct_bank_cells(0, output_directory, layout)
            for layout in ("group", "cell")
        }
    files = f"Of {len(seeds):,} files"
    return [
        Row(f"{files}: refused", 0, counts["refused"], MAX_REFUSED_SHARE * len(seeds)),
        Row(f"{files}: read with a wrong amount, period or rate", 0, counts["misread"], 0),
        *(
            Row(
                f"Bank as `[[{layout}]]`: cells run on their true losses", BANK_CELL_COUNT, count, 0
            )
            for layout, count in bank_counts.items()
        ),
    ]
