"""Every sampler against a grid posterior, under many generated priors."""

from known.row import Row
from support.generated_posteriors import LIMIT, compute_max_score, generate_random_case
from support.posteriors import SAMPLERS

SOURCE = "Grid posterior"
ABOUT = """
The priors have gaps, spikes, clusters and hard bounds, or contradict the data. Each run's marginals
are compared with those of a grid made from SciPy's densities. A run may miss them only if it warns,
and at most one run in twenty may warn.
"""
CASES = 150


def rows():
    cases = [generate_random_case(seed) for seed in range(CASES)]
    for label, method in SAMPLERS.items():
        runs = [compute_max_score(case, method, seed, 2500) for seed, case in enumerate(cases)]
        worst = max(score for score, warned in runs if not warned)
        what = f"{label}, {CASES} posteriors"
        # One more than the suite allows, as this is the largest of thousands of t statistics.
        yield Row(
            f"{what}: the largest gap with no warning, in standard errors", 0, worst, LIMIT + 1
        )
        warnings = sum(warned for _, warned in runs)
        yield Row(f"{what}: runs that warn of their convergence", 0, warnings, CASES / 20)
