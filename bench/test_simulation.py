"""Plain simulation, end to end, beside the peers and the machine's limit."""

import statistics
from concurrent.futures import ThreadPoolExecutor

import pytest

import peers
from oprisk_fast._kernels import simd
from oprisk_fast._kernels.streams import RandomStream
from workloads import CELLS, YEARS, value_at_risk

MAIN = ["W1", "W2", "W3", "W4"]
PEERS = {"NumPy": peers.with_numpy, "Numba": peers.with_numba}
BEST = simd.get_instruction_set()
GEMACT_YEARS = 10**5
LONG = 5


def losses(name):
    return YEARS[name] * CELLS[name].frequency.rate


@pytest.mark.parametrize("who", [*simd.list_instruction_sets(), *PEERS])
@pytest.mark.parametrize("name", CELLS)
def test_one_core(measure, name, who):
    ours = value_at_risk(CELLS[name], 10**5, "tail")
    if who in PEERS:
        PEERS[who](name, 1000)
        var = measure((name, who), lambda: PEERS[who](name, YEARS[name]), rounds=1, warm=False)
    elif name in MAIN or who == BEST:
        simd.set_instruction_set(who)
        try:
            var = measure((name, who), lambda: value_at_risk(CELLS[name], YEARS[name]), 1, False)
        finally:
            simd.set_instruction_set(BEST)
    else:
        pytest.skip("only the main workloads run on the narrower paths")
    assert float(var) == pytest.approx(ours.value, rel=0.1)


def test_mkl_random(measure):
    pytest.importorskip("mkl_random")
    var = measure(("W1", "mkl"), lambda: peers.with_mkl(YEARS["W1"]), rounds=1, warm=False)
    assert var == pytest.approx(5853, rel=0.1)


@pytest.mark.once
def test_gemact(measure):
    pytest.importorskip("gemact")
    var = measure(("W1", "GEMAct"), lambda: peers.with_gemact(GEMACT_YEARS), rounds=1, warm=False)
    assert var == pytest.approx(5853, rel=0.3)


def test_raw_uniforms(measure):
    """The limit: one uniform for each loss of W1, written to the cache and never looked at."""
    assert 0 < measure("uniforms", lambda: RandomStream((1, 2)).discard(int(losses("W1")))) < 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_two_cores(measure, jobs):
    years = LONG * YEARS["W1"]
    var = measure(("jobs", jobs), lambda: value_at_risk(CELLS["W1"], years, n_jobs=jobs), 1, False)
    assert var.low < 1.01 * 5853 < 1.02 * var.high


@pytest.mark.parametrize("threads", [1, 2])
def test_two_cores_of_raw_uniforms(measure, threads):
    """The limit for two cores: the same work on one thread and on two, with nothing shared."""

    def share(number):
        return RandomStream((1, 2), number).discard(3 * 10**9 // threads)

    with ThreadPoolExecutor(threads) as pool:
        last = measure(
            ("threads", threads), lambda: list(pool.map(share, range(threads))), 1, False
        )
    assert 0 < min(last) <= max(last) < 1


def test_two_cores_on_a_short_run(measure):
    var = measure(("jobs", "short"), lambda: value_at_risk(CELLS["W1"], YEARS["W1"], n_jobs=2))
    assert var == value_at_risk(CELLS["W1"], YEARS["W1"])


def speedup(figures, name, path=BEST):
    return min(figures[name, peer] for peer in PEERS) / figures[name, path]


def ratios():
    for name in CELLS:
        unit, count = ("year", YEARS[name]) if name == "W4" else ("loss", losses(name))
        for who in (BEST, *PEERS):
            yield (
                f"{name}, {who}: ns a {unit}",
                lambda f, k=(name, who), n=count: 1e9 * f[k] / n,
                "",
            )
    for name in CELLS:
        target = ">= 4" if name in MAIN and BEST == "avx512" else ">= 3"
        yield f"{name}: times the faster peer", lambda f, name=name: speedup(f, name), target
    for path in simd.list_instruction_sets():
        for name in MAIN if path != BEST else []:
            target = ">= 1" if path == "baseline" else ""
            yield f"{name} on {path}", lambda f, n=name, p=path: speedup(f, n, p), target
        yield (
            f"W1-W4 on {path}: geometric mean",
            lambda f, p=path: statistics.geometric_mean(speedup(f, name, p) for name in MAIN),
            {"avx512": ">= 6", "avx2": ">= 3.5", "baseline": ">= 1"}[path],
        )
    yield "W1: times mkl_random", lambda f: f["W1", "mkl"] / f["W1", BEST], ">= 3"
    scale = YEARS["W1"] / GEMACT_YEARS
    yield "W1: times GEMAct", lambda f: scale * f["W1", "GEMAct"] / f["W1", BEST], ""
    yield (
        "W1: time with a layer over without",
        lambda f: f["insured", BEST] / f["W1", BEST],
        "<= 1.25",
    )
    yield "Two cores over one, W1 at 5e6 years", lambda f: f["jobs", 1] / f["jobs", 2], ">= 1.85"
    yield "Two cores over one, W1", lambda f: f["W1", BEST] / f["jobs", "short"], ">= 1.85"
    yield "Two cores over one, raw uniforms", lambda f: f["threads", 1] / f["threads", 2], ""
    yield "Raw uniforms: ns each", lambda f: 1e9 * f["uniforms"] / losses("W1"), ""
    for name in MAIN[:3]:
        yield (
            f"{name}: time over that of its raw uniforms",
            lambda f, n=name: f[n, BEST] / losses(n) / (f["uniforms"] / losses("W1")),
            "",
        )
