"""The lookup and factorization of text cells, against Python's own."""

import numpy as np

from oprisk_fast.lossfile.column import Column


def test_factorize_by_shape_equates_only_digits():
    cells = [f"{'x' * before}{chr(code)}." for before in (0, 7, 8) for code in range(1, 400)]
    codes, shapes = Column.from_cells(cells).factorize(by_shape=True)
    zeros = str.maketrans("123456789", "0" * 9)
    assert shapes.take(codes).to_list() == [cell.translate(zeros) for cell in cells]


def test_factorize_gives_equal_cells_one_code():
    cells = [f"é{number}" for number in np.random.default_rng(1).integers(3000, size=5000)]
    codes, distinct = Column.from_cells(cells).factorize()
    assert distinct.to_list() == list(dict.fromkeys(cells))
    assert distinct.take(codes).to_list() == cells
    codes, shapes = Column.from_cells(cells).factorize(by_shape=True)
    assert sorted(map(len, shapes.to_list())) == [2, 3, 4, 5]
    assert list(map(len, shapes.take(codes).to_list())) == list(map(len, cells))
