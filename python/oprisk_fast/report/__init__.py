"""HTML reports, Excel workbooks, and each plot of a report as a function of a Matplotlib axes.

Reports and plots need the `report` extra, and workbooks the `xlsx` extra. Every plot function
returns the axes that it was given.
"""

from .pages.run_page import write_run
from .plots.annual_losses import plot_allocation, plot_appetite, plot_exceedance, plot_insurance
from .plots.parameters import plot_autocorrelation, plot_efficiency, plot_posterior, plot_trace
from .plots.programme_plot import plot_programmes
from .plots.single_losses import plot_hill, plot_mean_excess, plot_qq, plot_stability, plot_tail
from .workbooks.results import write_xlsx

__all__ = [
    "plot_allocation",
    "plot_appetite",
    "plot_autocorrelation",
    "plot_efficiency",
    "plot_exceedance",
    "plot_hill",
    "plot_insurance",
    "plot_mean_excess",
    "plot_posterior",
    "plot_programmes",
    "plot_qq",
    "plot_stability",
    "plot_tail",
    "plot_trace",
    "write_run",
    "write_xlsx",
]
