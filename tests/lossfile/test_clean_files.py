"""A subset of the synthetic files of known/clean_files.py, at smaller sizes."""

from dataclasses import replace

import pytest

from oprisk_fast.files import read_losses
from support.clean_files import (
    check_clean_file,
    convert_to_reader_options,
    count_correct_bank_cells,
    find_misreading,
    generate_clean_file,
)

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


@pytest.mark.parametrize("seed", range(40))
def test_clean_file_is_read_correctly(seed, tmp_path):
    outcome = check_clean_file(seed, tmp_path, max_count=500)
    assert outcome.status in ("correct", "unfitted"), outcome.message


@pytest.mark.parametrize("layout", ["group", "cell"])
def test_clean_bank_runs(layout, tmp_path):
    assert count_correct_bank_cells(0, tmp_path, layout, unit_count=3) == 21


def test_comparison_detects_wrong_amounts_and_period(tmp_path):
    clean_file = generate_clean_file(0, tmp_path, max_count=50)
    losses = read_losses(clean_file.path, **convert_to_reader_options(clean_file.options))
    assert not find_misreading(clean_file, losses)
    assert find_misreading(replace(clean_file, amounts=clean_file.amounts * 1.001), losses)
    assert find_misreading(replace(clean_file, amounts=clean_file.amounts[1:]), losses)
    assert find_misreading(replace(clean_file, years=clean_file.years + 1), losses)
