import numpy as np

from oprisk_fast.distributions import Severity, Uncertain


class Draws(Uncertain):
    """A stub of a posterior, with explicit batches of frequencies and severities."""

    warnings = ()

    def __init__(self, frequencies=None, severities=None):
        self.batches = frequencies, severities

    def _get_frequencies(self):
        return self.batches[0]

    def _get_severities(self):
        return self.batches[1]

    @property
    def frequency(self):
        return _average_batch(self.batches[0])

    @property
    def severity(self):
        return _average_batch(self.batches[1])


def _average_batch(batch):
    if batch is None or batch.family == "empirical":
        return batch
    parameters = {
        name: _average_batch(value) if isinstance(value, Severity) else float(np.mean(value))
        for name, value in batch.parameters.items()
    }
    return type(batch)(**parameters)
