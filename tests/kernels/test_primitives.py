import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from oprisk_fast._kernels import simd
from oprisk_fast._kernels.streams import RandomStream

pytestmark = pytest.mark.usefixtures("instruction_set")
KEY = (2026, 12)


def draw_log_uniform(low, high, seed=1):
    """Magnitudes from `low` to `high`, even in the logarithm."""
    return np.exp(np.random.default_rng(seed).uniform(np.log(low), np.log(high), 100_000))


@pytest.mark.parametrize(
    ("name", "x"),
    [
        (
            "exp",
            np.concatenate(
                [
                    draw_log_uniform(1e-20, 709),
                    -draw_log_uniform(1e-20, 745),
                    draw_log_uniform(0.1, 20),
                ]
            ),
        ),
        (
            "expm1",
            np.concatenate(
                [
                    draw_log_uniform(1e-300, 709),
                    -draw_log_uniform(1e-20, 745),
                    draw_log_uniform(0.1, 20),
                ]
            ),
        ),
        (
            "log",
            np.concatenate(
                [
                    draw_log_uniform(1e-320, 1e308),
                    draw_log_uniform(0.3, 3),
                    1 + draw_log_uniform(1e-16, 1),
                ]
            ),
        ),
    ],
)
def test_elementary_functions_are_within_four_ulp(name, x):
    exact = getattr(np, name)(x.astype(np.longdouble))
    error = np.abs(simd.apply_primitive(name, x) - exact) / np.spacing(np.abs(exact).astype(float))
    assert error.max() <= 4


@pytest.mark.parametrize("name", ["exp", "expm1", "log"])
def test_special_arguments_follow_the_c_library(name):
    x = np.array([0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 710.0, -750.0, 5e-324])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(simd.apply_primitive(name, x), getattr(np, name)(x), rtol=1e-15)


def test_normal_isf_matches_scipy():
    s = np.concatenate(
        [
            draw_log_uniform(1e-300, 0.5),
            draw_log_uniform(0.01, 0.99),
            1 - draw_log_uniform(1e-16, 0.5),
        ]
    )
    np.testing.assert_allclose(simd.apply_primitive("normal_isf", s), -special.ndtri(s), rtol=4e-15)


def test_each_lane_matches_numpy_sfc64():
    stream = RandomStream(KEY, cell=3, block=2**40, purpose=1)
    states = stream.get_state()
    actual = np.concatenate([stream.bits(800), stream.bits(160)]).reshape(-1, 8)
    for lane, state in enumerate(states):
        reference = np.random.SFC64()
        reference.state = {**reference.state, "state": {"state": state}}
        np.testing.assert_array_equal(actual[:, lane], reference.random_raw(len(actual)))


def test_adjacent_streams_are_uncorrelated():
    labels = [(cell, block, use) for cell in range(4) for block in range(4) for use in range(4)]
    draws = np.array([RandomStream(KEY, *label).uniform(4096) for label in labels])
    assert len(np.unique(draws)) == draws.size
    pairs = np.corrcoef(draws)[np.triu_indices(len(labels), 1)]
    assert stats.kstest(pairs * 64, "norm").pvalue > 1e-3


def test_normals_are_box_muller_of_the_bits():
    words = RandomStream(KEY).bits(16_000).reshape(-1, 2, 16)
    fraction = (words & np.uint64(2**52 - 1)) / 2.0**52
    radius = np.sqrt(-2 * np.log(fraction[:, 0] + 2.0**-53))
    angle = fraction[:, 1] * np.pi / 2
    signs = [1 - 2.0 * (words[:, 1] >> np.uint64(bit) & np.uint64(1)) for bit in (63, 62)]
    expected = np.stack([signs[0] * np.sin(angle), signs[1] * np.cos(angle)], 1) * radius[:, None]
    np.testing.assert_allclose(RandomStream(KEY).normal(16_000), expected.ravel(), atol=4e-15)


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 12.0, 1e9])
def test_gamma_variates_pass_ks_test(shape):
    draws = RandomStream(KEY).gamma(shape, 50_000)
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_environment_selects_instruction_set_and_preserves_subnormals(instruction_set):
    code = "from oprisk_fast._kernels import simd; x = 1e-308;"
    code += "print(simd.get_instruction_set(), x / 1e10 > 0)"
    environment = {**os.environ, "OPRISK_SIMD": instruction_set}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.split() == [instruction_set, "True"]
