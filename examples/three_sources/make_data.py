"""Write the synthetic loss files of this example: python make_data.py [FOLDER]

Our bank has 5 losses a year, lognormal with mu = 3.5 and sigma = 1.8 (in EUR k), and records
those from 10 up. The consortium's twelve banks have the same losses in dollars, at 1.25 to the
euro, and record those from 25 thousand dollars up.
"""

import sys
from pathlib import Path

import numpy as np

FIRST_DAY, END = np.datetime64("2015-01-01"), np.datetime64("2025-01-01")
MU, SIGMA = 3.5, 1.8


def dated(amounts, rng):
    days = np.sort(rng.integers((END - FIRST_DAY).astype(int), size=len(amounts)))
    dates = FIRST_DAY + days.astype("timedelta64[D]")
    return [f"{date},{amount:.2f}" for date, amount in zip(dates, amounts, strict=True)]


def recorded(count, threshold, rng, exchange_rate=1.0):
    amounts = exchange_rate * rng.lognormal(MU, SIGMA, 4 * count)
    return amounts[amounts >= threshold][:count]


def main(folder):
    rng = np.random.default_rng(1)
    internal = dated(recorded(35, 10, rng), rng)
    pooled = dated(recorded(3000, 25, rng, exchange_rate=1.25), rng)
    banks = rng.choice(list("ABCDEFGHIJKL"), len(pooled))
    external = [f"{row},{bank}" for row, bank in zip(pooled, banks, strict=True)]
    (folder / "internal.csv").write_text("\n".join(["date,amount", *internal, ""]))
    (folder / "consortium.csv").write_text("\n".join(["date,amount,bank", *external, ""]))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
