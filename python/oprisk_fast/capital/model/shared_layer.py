"""A layer that cells share, and the settlement of its annual claims."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels.settling import settle
from ..._kernels.streams import RandomStream
from ..._names import normalize_name
from .insurance import Policy

# Shares such as 0.7, 0.2 and 0.1 sum to 1 only within round-off.
SHARE_TOLERANCE = 1e-12


class Settlement(NamedTuple):
    """Each array has the shape of the claims."""

    change: FloatArray  # what to add to the net loss of the compound kernel
    paid: list[FloatArray]  # by policy
    saved: list[FloatArray]  # the same, less reinstatement premiums


class SharedLayer(NamedTuple):
    """The `policies` with the same per-loss terms and the same `cells` (indices)."""

    cells: tuple[int, ...]
    policies: tuple[Policy, ...]

    @property
    def withheld(self) -> bool:
        """Whether the compound kernel leaves the claims out of the net loss, because they may be so
        large that subtracting them would cancel all its digits."""
        shares = sum(policy._share for policy in self.policies)
        return math.isinf(self.policies[0].limit) and shares > 1 - SHARE_TOLERANCE

    @property
    def kernel_terms(self) -> list[float]:
        """A `Policy` of `_kernels/policy.pxd`."""
        deductible, limit, step = self.policies[0]._per_loss_terms
        return [deductible, limit, 0, math.inf, 1, self.withheld, step]

    def settle(self, claims: FloatArray, key: tuple[int, int], block: int) -> Settlement:
        """Apply the annual terms to `claims`, summed over the cells: (years,) or (rows, years).
        Insurers default in the same years in every row."""
        rows = np.ascontiguousarray(np.atleast_2d(claims))
        retained = np.zeros_like(rows) if self.withheld else None
        paid, saved = [], []
        for policy in self.policies:
            pays = draw_payment_mask(policy, key, block, rows.shape[1])
            amounts = settle(policy._annual_terms, rows, pays, retained)
            paid.append(amounts[0].reshape(claims.shape))
            saved.append(amounts[1].reshape(claims.shape))
        change = -sum(saved[1:], saved[0]) if retained is None else retained.reshape(claims.shape)
        return Settlement(change, paid, saved)


def normalize_insurer(policy: Policy) -> str | None:
    return policy.insurer and normalize_name(policy.insurer)


def draw_payment_mask(
    policy: Policy, key: tuple[int, int], block: int, years: int
) -> NDArray[np.uint8] | None:
    """Draw a (years,) mask, 1 where the insurer is solvent and accepts; None if always 1.

    Streams are keyed by name, so adding or removing other policies does not change the mask.
    """
    insurer = normalize_insurer(policy)
    default_stream = f"insurer {insurer}" if insurer else f"default {policy.name}"
    probabilities = {
        default_stream: 1 - policy.default_probability,
        f"contest {policy.name}": policy.recovery_probability,
    }
    pays = None
    for name, probability in probabilities.items():
        if probability < 1:
            digest = hashlib.sha256(name.encode(errors="surrogatepass")).digest()
            label = int.from_bytes(digest[:8])
            # Stream purposes from 2**28 up are reserved for these draws.
            stream = RandomStream(key, label % 2**32, block, 2**28 | label >> 36)
            drawn = stream.uniform(years) < probability
            pays = drawn if pays is None else pays & drawn
    return None if pays is None else pays.view(np.uint8)


def divide_by_claims(amounts: FloatArray, claims: FloatArray) -> FloatArray:
    """Return `amounts` per unit of annual `claims`; 0 in a year with no claims."""
    return amounts / np.maximum(claims, 1e-300)


def approximate_standalone_net(
    layers: Sequence[SharedLayer], series: list[FloatArray]
) -> list[FloatArray]:
    """Return a cell's annual gross and net losses if no other cell had claims, for pilot runs."""
    if not layers:
        return series
    pairs = zip(layers, series[3:], strict=True)
    net = sum((layer.settle(claims, (0, 0), 0).change for layer, claims in pairs), series[1])
    return [series[0], np.maximum(net, 0)]
