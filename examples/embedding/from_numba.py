"""oprisk-fast from Numba: custom loops around the samplers and the aggregation.

python from_numba.py
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import oprisk_fast as op
from oprisk_fast import embedding
from oprisk_fast.embedding import Handle


@numba.njit(nogil=True)
def fill_second_largest(frequency, severity, stream, counts, out):
    """Each year's second largest loss, or 0. Losses are drawn a buffer at a time."""
    status = embedding.oprisk_counts(frequency, stream, counts.ctypes, out.size)
    losses, remaining = np.empty(4096), 0
    for year in range(out.size):
        first = second = 0.0
        for _ in range(0 if status else counts[year]):
            if remaining == 0:
                remaining = losses.size
                status |= embedding.oprisk_losses(severity, stream, losses.ctypes, remaining)
            remaining -= 1
            second = max(second, min(first, losses[remaining]))
            first = max(first, losses[remaining])
        out[year] = second
    return status


@numba.njit(nogil=True)
def fill_worst_years(horizon, cell, stream, out):
    """For each path of `horizon` years, the net loss of its worst year."""
    gross, net = np.empty(out.size), np.empty(out.size)
    for _ in range(horizon):
        status = embedding.oprisk_simulate(cell, stream, out.size, gross.ctypes, net.ctypes)
        if status != embedding.OPRISK_OK:
            return status
        for path in range(out.size):
            out[path] = max(out[path], net[path])
    return embedding.OPRISK_OK


def check_status(status):
    """Call on the failing thread, since the last error is thread-local."""
    if status != embedding.OPRISK_OK:
        raise ValueError(embedding.oprisk_last_error().decode())


def simulate_second_largest(frequency, severity, years, seed):
    counts, out = np.empty(years, np.int64), np.empty(years)
    check_status(
        fill_second_largest(Handle(frequency), Handle(severity), Handle.stream(seed), counts, out)
    )
    return out


def simulate_worst_years(cell, horizon, paths, seed, threads=2):
    """The threads share the cell, and each has a separate stream."""
    handle, out = Handle(cell), np.zeros(paths)

    def fill(number, chunk):
        check_status(fill_worst_years(horizon, handle, Handle.stream(seed, number), chunk))

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(threads), np.array_split(out, threads)))
    return out


if __name__ == "__main__":
    policy = op.Insurance(deductible=500, limit=1500)
    fraud = op.Cell("fraud", op.Poisson(100), op.Lognormal(0, 2), insurance=policy)
    second = simulate_second_largest(fraud.frequency, fraud.severity, 100_000, seed=1)
    print(f"The median of a year's second largest loss is {np.median(second):.0f}.")
    worst = simulate_worst_years(fraud, 5, 100_000, seed=2)
    print(f"The median of the worst net loss in five years is {np.median(worst):.0f}.")
