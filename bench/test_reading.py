"""Reading a loss file takes time and memory in proportion to its rows, and little of either."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from oprisk_fast.files import read_losses

SIZES = [10**5, 10**6]
RATES = {"EUR": 1, "USD": 0.9}
PREPARATION = {
    "exclude": {"line": "Line 3"},
    "currency": {"column": "ccy", "rates": RATES},
    "event": "id",
    "recovery": "recovered",
    "threshold": 1000,
    "index": {"rate": 0.03, "to": 2025},
    "scale": 1e-6,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Synthetic exports with an identifier, a date, a label and an amount."""
    rng = np.random.default_rng(1)
    paths = {}
    for rows in SIZES:
        days = np.datetime64("2015-01-01") + rng.integers(3653, size=rows).astype("timedelta64[D]")
        columns = days.astype(str), rng.integers(8, size=rows), rng.lognormal(9, 2, rows) + 1
        lines = (
            f"{number},{day},Line {line},{amount:.2f}\n"
            for number, (day, line, amount) in enumerate(zip(*columns, strict=True))
        )
        paths[rows] = tmp_path_factory.mktemp("reading") / "losses.csv"
        paths[rows].write_text("id,date,line,loss\n" + "".join(lines))
    return paths


@pytest.fixture(scope="module")
def bookings(files):
    """The largest export, with three bookings to two events, two currencies and recoveries."""
    frame = pd.read_csv(files[SIZES[-1]])
    frame["id"] = np.random.default_rng(2).permutation(len(frame)) * 2 // 3
    frame["ccy"] = np.where(frame.id % 3, "EUR", "USD")
    frame["recovered"] = (frame.loss / 3).round(2).where(frame.id % 5 == 0)
    frame.to_csv(path := files[SIZES[-1]].with_name("bookings.csv"), index=False)
    return path


def read_by_pandas(path):
    """The amounts and the yearly counts, with no search for headers, totals or repeats."""
    frame = pd.read_csv(path, parse_dates=["date"])
    return frame.loss.to_numpy(), frame.date.dt.year.value_counts().sort_index().to_numpy()


def prepare_by_pandas(path):
    frame = pd.read_csv(path, parse_dates=["date"]).query("line != 'Line 3'")
    frame["net"] = (frame.loss - frame.recovered.fillna(0)) * frame.ccy.map(RATES)
    events = frame.groupby("id", sort=False).agg({"net": "sum", "date": "min"})
    events = events[events.net >= 1000 - 1e-9]
    return (events.net * 1.03 ** (2025 - events.date.dt.year) * 1e-6).to_numpy()


@pytest.mark.parametrize("rows", SIZES)
def test_time(measure, files, rows):
    losses = measure(("reading", rows), lambda: read_losses(files[rows]), warm=False)
    assert len(losses) == rows


def test_pandas(measure, files):
    path = files[SIZES[-1]]
    amounts, counts = measure("reading by pandas", lambda: read_by_pandas(path), warm=False)
    losses = read_losses(path)
    np.testing.assert_allclose(amounts, losses.amounts, rtol=1e-15)
    np.testing.assert_array_equal(counts, losses.annual_counts)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_bookings_as_they_are(measure, bookings):
    accept = ["currency", "repeated-event"]  # the baseline omits every preparation step
    losses = measure("reading bookings", lambda: read_losses(bookings, accept=accept), warm=False)
    assert len(losses) == SIZES[-1]


def test_preparing(measure, bookings):
    losses = measure("preparing", lambda: read_losses(bookings, **PREPARATION), warm=False)
    assert 0 < len(losses) < SIZES[-1] * 2 / 3


def test_preparing_by_pandas(measure, bookings):
    amounts = measure("preparing by pandas", lambda: prepare_by_pandas(bookings), warm=False)
    np.testing.assert_allclose(amounts, read_losses(bookings, **PREPARATION).amounts, rtol=1e-12)


@pytest.mark.parametrize("rows", SIZES)
def test_memory(figures, files, rows):
    tracemalloc.start()
    try:
        assert len(read_losses(files[rows])) == rows
        figures["reading bytes", rows] = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def ratios():
    small, large = SIZES
    for what, key in (("time", "reading"), ("peak memory", "reading bytes")):
        yield (
            f"Reading a CSV: {what} for {large:.0e} rows over that for {small:.0e}",
            lambda f, key=key: f[key, large] / f[key, small],
            "<= 12",
        )
    clean = "reading", large
    yield "Reading a CSV: rows a second", lambda f: large / f[clean], ""
    yield "Reading a CSV: peak bytes a row", lambda f: f["reading bytes", large] / large, ""
    yield "Reading a CSV: time over pandas's", lambda f: f[clean] / f["reading by pandas"], None
    for what, peer, target in (
        ("reading a clean CSV", clean, "<= 2"),
        ("reading the same file", "reading bookings", "<= 2"),
        ("pandas's", "preparing by pandas", None),
    ):
        yield (
            f"Reading and preparing: time over {what}",
            lambda f, p=peer: f["preparing"] / f[p],
            target,
        )
