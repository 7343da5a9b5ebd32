"""Fits to the Danish fire losses, and two published figures."""

import oprisk_fast as op
from known.row import Row
from oprisk_fast import fitting
from oprisk_fast._errors import capture_warnings
from oprisk_fast.fitting.tail_estimators import extrapolate_k
from support import danish

SOURCE = "Separate fit"
ABOUT = """
The Danish data are 2,167 fire losses over 11 years, in millions of kroner. A *separate fit* is the
same estimate by other code, R's evd 2.3 among it. Each must agree to about its last digit.
"""
# Threshold: losses, xi and its error, scale and its error, log-likelihood.
GPD_FITS = {
    5: (254, 0.63154, 0.1116, 3.8091, 0.464, -754.1115),
    10: (109, 0.49699, 0.1363, 6.9755, 1.113, -374.8930),
    20: (36, 0.68415, 0.2751, 9.6351, 2.898, -142.1845),
}


def _gpd_rows(threshold):
    fit = op.fit(op.GPD, danish.LOSSES, threshold=threshold)
    count, xi, xi_se, scale, scale_se, loglik = GPD_FITS[threshold]
    what = f"Danish GPD above {threshold}"
    return [
        Row(f"{what}: losses", count, fit.n, 0),
        Row(f"{what}: xi", xi, fit.parameters["xi"], 1e-5),
        Row(f"{what}: standard error of xi", xi_se, fit.se["xi"], 1e-4),
        Row(f"{what}: scale", scale, fit.parameters["scale"], 1e-4),
        Row(f"{what}: standard error of the scale", scale_se, fit.se["scale"], 1e-3),
        Row(f"{what}: log-likelihood", loglik, fit.loglik, 1e-4),
    ]


def rows() -> list[Row]:
    with capture_warnings():
        lognormal = op.fit(op.Lognormal, danish.LOSSES, threshold=1)
    gev = fitting.fit_gev(fitting.block_maxima(danish.LOSSES, danish.DATES, block="month"))
    pooled = op.fit(op.Poisson, 1088, years=635 * 10).parameters["rate"]
    truncated, monthly = "Danish lognormal truncated at 1", "Danish GEV on monthly maxima"
    bootstrap = "Double bootstrap: losses in the tail, from n₁ = 237, k₁ = 139, k₂ = 21"
    return [
        *(row for threshold in GPD_FITS for row in _gpd_rows(threshold)),
        Row("Danish Hill estimate, k = 109", 0.63122, fitting.hill(danish.LOSSES, 109)["xi"], 1e-5),
        Row(f"{truncated}: mu", -4.6238, lognormal.parameters["mu"], 1e-4),
        Row(f"{truncated}: sigma", 2.1844, lognormal.parameters["sigma"], 1e-4),
        Row(f"{truncated}: log-likelihood", -3342.620, lognormal.loglik, 1e-3),
        Row(f"{truncated}: mass below 1", 0.983, lognormal.mass_below_threshold, 5e-4),
        Row(f"{monthly}: location", 8.3757, gev.parameters["location"], 1e-4),
        Row(f"{monthly}: scale", 5.9707, gev.parameters["scale"], 1e-4),
        Row(f"{monthly}: xi", 0.6234, gev.parameters["xi"], 1e-4),
        Row(bootstrap, 886, extrapolate_k(237, 139, 21), 0, "Published"),
        Row("Pooled rate of 1,088 losses, 635 firms, 10 years", 0.171, pooled, 5e-4, "Published"),
    ]
