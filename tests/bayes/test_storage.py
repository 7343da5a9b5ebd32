"""A damaged posterior file gives an InputError, in little time and memory."""

import io
import json
import os
import tracemalloc
import zipfile

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import assert_same_draws, raises_input_error, sample_quietly


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "posterior.npz"
    options = {"years": 2, "prior": {"xi": bayes.NormalPrior(0.5, 0.2)}, "draws": 4, "chains": 1}
    sample_quietly(op.GPD, [1, 2, 5, 9], **options).save(path)
    return path


def rewrite_archive(saved, path, compression=zipfile.ZIP_STORED, **members):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, members.get(name.removesuffix(".npy"), old.read(name)))
    return path


def to_npy(array, shape=None):
    stream = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array) | {"shape": shape or array.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + array.tobytes()


def test_load_rejects_or_ignores_corrupt_byte(saved, tmp_path):
    data, expected, path = saved.read_bytes(), op.Posterior.load(saved), tmp_path / "damaged.npz"
    rejected = 0
    for index in [*range(0, len(data) - 250, 11), *range(len(data) - 250, len(data))]:
        path.write_bytes(data[:index] + bytes([data[index] ^ 0x61]) + data[index + 1 :])
        try:
            assert_same_draws(op.Posterior.load(path), expected)
        except op.InputError:
            rejected += 1
    assert rejected > 150


@pytest.mark.parametrize(
    "change",
    [
        {"names": ["xi", "xi", "rate"], "model": None},
        {"names": [1, 2, 3], "model": None},
        {"warnings": ["\ud800"]},
        {"acceptance": [1, 1, 10**400]},
        {"model": []},
        {"model": {"bounds": {"xi": [3, 4]}}},
        {"model": {"body": {"arguments": 3}}},
        {"model": {"below_threshold": -1}},
    ],
    ids=ascii,
)
def test_load_rejects_invalid_header(saved, tmp_path, change):
    header = json.loads(np.load(saved)["header"].tobytes())
    if isinstance(change.get("model"), dict):
        change = {"model": header["model"] | change["model"]}
    text = np.frombuffer(json.dumps(header | change).encode(), np.uint8)
    with raises_input_error(r"bad\.npz"):
        op.Posterior.load(rewrite_archive(saved, tmp_path / "bad.npz", header=to_npy(text)))


@pytest.mark.parametrize(
    "members",
    [
        lambda: {"draws": to_npy(np.zeros(12), (3, 1, 10**11))},
        lambda: {"losses": to_npy(np.zeros(3_000_000))},
        lambda: {"header": to_npy(np.frombuffer(b"[" * 100_000, np.uint8))},
    ],
    ids=["false shape", "bomb", "deep"],
)
def test_load_rejects_false_sizes_without_allocating(saved, tmp_path, members):
    path = rewrite_archive(saved, tmp_path / "bad.npz", zipfile.ZIP_DEFLATED, **members())
    tracemalloc.start()
    try:
        with raises_input_error("damaged"):
            op.Posterior.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_load_accepts_compressed_file_and_rejects_pipe(saved, tmp_path):
    compressed = rewrite_archive(saved, tmp_path / "packed.npz", zipfile.ZIP_DEFLATED)
    assert_same_draws(op.Posterior.load(compressed), op.Posterior.load(saved))
    os.mkfifo(tmp_path / "pipe")
    with raises_input_error("pipe: .*not a file", "file-access"):
        op.Posterior.load(tmp_path / "pipe")
