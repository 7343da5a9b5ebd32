"""Write losses.csv: ten years of synthetic losses for a bank that does not exist."""

import csv
from pathlib import Path

import numpy as np

YEARS, DAYS, THRESHOLD = 10, 3653, 0.01  # amounts are in millions of euros

# A business line's effect on the number of losses, and on their size.
LINES = {
    "Corporate finance": (0.3, 2.0),
    "Trading": (1.2, 1.6),
    "Retail banking": (3.0, 0.7),
    "Commercial banking": (1.3, 1.2),
    "Payments": (0.7, 0.8),
    "Agency services": (0.5, 0.9),
    "Asset management": (0.6, 1.1),
    "Brokerage": (0.8, 0.8),
}
# An event type's losses a year, recorded or not, and the median and sigma of their lognormal size.
EVENTS = {
    "Internal fraud": (6, 0.05, 1.6),
    "External fraud": (24, 0.03, 1.3),
    "Employment": (8, 0.04, 1.1),
    "Clients": (12, 0.08, 1.7),
    "Damage": (2.5, 0.05, 1.5),
    "Systems": (6, 0.04, 1.3),
    "Execution": (28, 0.03, 1.4),
}


def main() -> None:
    rng = np.random.default_rng(2015)
    rows = []
    for line, (volume, size) in LINES.items():
        for event, (rate, median, sigma) in EVENTS.items():
            count = rng.poisson(YEARS * rate * volume)
            amounts = rng.lognormal(np.log(median * size), sigma, count)
            amounts = amounts[amounts >= THRESHOLD]
            offsets = rng.integers(DAYS, size=len(amounts)).astype("timedelta64[D]")
            days = np.datetime64("2015-01-01") + offsets
            rows += [(str(d), line, event, f"{a:.4f}") for d, a in zip(days, amounts, strict=True)]
    with open(Path(__file__).with_name("losses.csv"), "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([("date", "business_line", "event_type", "loss"), *sorted(rows)])


if __name__ == "__main__":
    main()
