import json
import math

import pytest
from scipy import stats

from oprisk_fast.cli import main
from support.posteriors import DANISH_FILE


def run_compare(capsys, *arguments):
    assert main(["compare", "--json", "-", *arguments]) == 0
    return json.loads(capsys.readouterr().out)


def test_compare_matches_exact_published_posterior(capsys):
    result = run_compare(capsys, "--draws", "2000")
    # Under the flat prior, mu is Student t with n - 2 degrees of freedom.
    expected = stats.t(33, 16.14274, 0.91307 * math.sqrt(34 / 33 / 35))
    assert result["exact"]["mu"] == pytest.approx({"mean": expected.mean(), "sd": expected.std()})
    assert (result["format"], result["warnings"]) == (1, [])
    by_name = {trial["sampler"]: trial["parameters"] for trial in result["samplers"]}
    assert len(by_name) == 6
    for scores in by_name.values():
        assert all(abs(score["error"]) < 4 * score["mcse"] for score in scores.values())
    assert by_name["mh-sa"]["mu"]["ess"] > 3 * by_name["mh"]["mu"]["ess"]


def test_compare_reads_loss_file(capsys):
    arguments = str(DANISH_FILE), "--family", "pareto", "--threshold", "20", "--samplers", "mh,auto"
    result = run_compare(capsys, *arguments)
    assert result["exact"]["alpha"] == pytest.approx({"mean": 1.8111, "sd": 0.3019}, abs=1e-4)
    assert result["inputs"][0]["rows"] == 2167
    assert main(["compare", *arguments]) == 0
    table = capsys.readouterr().out
    assert "alpha: exact mean 1.811" in table
    assert "ESS/s" in table


def test_compare_reports_null_for_unknown_exact_posterior(capsys, tmp_path):
    (tmp_path / "losses.csv").write_text("loss\n1\n2\n4\n9\n30\n")
    arguments = "--family", "g-and-h", "--samplers", "mh", "--draws", "20"
    result = run_compare(capsys, str(tmp_path / "losses.csv"), *arguments)
    assert result["exact"] == {}
    assert result["samplers"][0]["parameters"]["g"]["error"] is None
    assert "only 5 losses" in result["warnings"][0]
    assert "mh: the chains have not converged" in result["warnings"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--samplers", "mhsa"], "did you mean 'mh-sa'"),
        (["--threshold", "1"], "--threshold is about a loss file"),
        (["--draws", "0"], "draws must be at least 4"),
        ([str(DANISH_FILE), "--family", "poisson"], "unknown family 'poisson'"),
    ],
)
def test_compare_rejects_invalid_arguments(capsys, arguments, message):
    assert main(["compare", *arguments]) == 2
    assert message in capsys.readouterr().err
