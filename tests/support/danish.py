"""The Danish fire losses, 1980 to 1990, in millions of kroner."""

from pathlib import Path

import numpy as np

FILE = Path(__file__).parents[2] / "examples" / "danish" / "danish_fire.csv"
LOSSES = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=1)
DATES = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=0, dtype="datetime64[D]")
