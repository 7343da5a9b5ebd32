"""The Python wrapper of a compiled cell, which simulates blocks of years."""

import numpy as np

from oprisk_fast._kernels.ranked_draws import RankedDraws

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memset

from oprisk_fast._kernels.compound cimport MAX_SHARED_LAYERS, simulate_block
from oprisk_fast._kernels.count_sampler cimport CountSampler
from oprisk_fast._kernels.interrupt cimport OK, InterruptHandler
from oprisk_fast._kernels.loss_sampler cimport LossSampler
from oprisk_fast._kernels.policy cimport Policy
from oprisk_fast._kernels.streams cimport as_key
from oprisk_fast._kernels.tilt cimport Box, Tilt


cdef class CompiledCell:
    """The input of `simulate_block`. Each row of `policies` is a `Policy`; `tables` and
    `companions` are those of `SmallSums`. `rate` is the mean count, which guides tail sampling. The
    last `shared` policies are shared layers."""

    def __cinit__(
        self, CountSampler counts not None, LossSampler losses not None, policies, joint,
        tables=None, companions=None, rate=1.0, shared=0,
    ):
        assert shared <= MAX_SHARED_LAYERS
        self.arguments = (counts, losses, policies, joint, tables, companions, rate, shared)
        self.policies = np.array(policies, dtype=float).reshape(-1, 7)
        self.tables, self.companions, self.rate = tables, companions, rate
        self.cell.frequency = &counts.frequency
        self.cell.severity = &losses.severity
        self.cell.joint = joint and counts.frequency.rows == losses.severity.rows
        self.cell.policy_count, self.cell.shared_count = len(self.policies), shared
        if self.cell.policy_count:
            self.cell.policies = <const Policy*>&self.policies[0, 0]
        if tables is not None:
            self.cell.small.tables, self.cell.small.table_count = &self.tables[0, 0], len(tables)
        if companions is not None:
            self.cell.small.companions = &self.companions[0]

    def __reduce__(self):
        return CompiledCell, self.arguments

    @property
    def slow(self):
        """As `LossSampler.slow`."""
        return self.cell.severity.slow

    def simulate(self, key, cell, span, poll=None, *, sparse=False, large=None):
        """Return the annual series and `Block.nonzero_mask` (None unless `sparse`).

        The series are gross, net and paid (only gross without a policy), then each shared layer's
        claims. `span` is (block number, years, batch, batches); see `Block`. `large`, if not None,
        receives the single losses above its threshold.
        """
        cdef Block block = self.build_block(key, cell, span, large)
        word_count = (block.years + 63) // 64
        series = self.allocate_series(&block, 64 * word_count if sparse else block.years)
        nonzero_mask = np.empty(word_count, np.uint64) if sparse else None
        if sparse:
            block.nonzero_mask = <uint64_t*>get_address(nonzero_mask)
        self.run_blocks(&block, 1, poll)
        if sparse:
            for values in series:
                values.resize(block.output_count, refcheck=False)
        return series, nonzero_mask

    def sample_tail(
        self, key, cell, span, tilt, poll=None, Py_ssize_t blocks=1, *, large=None,
        CompiledCell paired=None,
    ):
        """Return the series of `simulate` by tail sampling, and the years' weights.

        The `blocks` are concatenated, with consecutive block numbers and batches. If `paired` is a
        cell, the years use common random numbers (arrivals.pyx) and that cell's weights.
        """
        cdef Block block = self.build_block(key, cell, span, large)
        cdef Tilt c_tilt
        c_tilt.density[:] = tilt.density.tolist()
        c_tilt.share, c_tilt.boxes, c_tilt.order = tilt.share, NULL, NULL
        if (ranked := self._get_ranked_draws(block.batches)) is not None:
            reference = paired._get_ranked_draws(block.batches) if paired is not None else None
            boxes = (reference or ranked).build_boxes(tilt.density)
            order = ranked.sort_by_batch(block.batches)
            c_tilt.boxes, c_tilt.box_count = <const Box*>get_address(boxes.ravel()), len(boxes)
            c_tilt.order = <const int32_t*>get_address(order)
        weights = np.empty(blocks * block.years)
        series = self.allocate_series(&block, len(weights))
        block.tilt, block.weights = &c_tilt, <double*>get_address(weights)
        block.paired = paired is not None
        self.run_blocks(&block, blocks, poll)
        return series, weights

    def _get_ranked_draws(self, Py_ssize_t batches):
        # A split cell uses its second uniform for the small-loss sum.
        if self.cell.severity.rows <= batches or self.cell.small.table_count:
            return None
        self.ranked = self.ranked or RankedDraws(self.arguments[1], self.rate)
        return self.ranked

    cdef Block build_block(self, key, cell, span, LargeLosses large) except *:
        cdef Block block
        memset(&block, 0, sizeof(block))
        block.key, block.cell = as_key(key), cell
        block.number, block.years, block.batch, block.batches = span
        if large is not None:
            block.large = &large.buffer
        return block

    cdef list allocate_series(self, Block* block, Py_ssize_t years):
        count = 3 + self.cell.shared_count if self.cell.policy_count else 1
        series = [np.empty(years) for _ in range(count)]
        for i, values in enumerate(series):
            if i < 3:
                block.series[i] = <double*>get_address(values)
            else:
                block.claims[i - 3] = <double*>get_address(values)
        return series

    cdef int run_blocks(self, Block* block, Py_ssize_t blocks, poll) except -1:
        cdef InterruptHandler handler = InterruptHandler(poll)
        cdef int status, i
        with nogil:
            while True:
                status = simulate_block(&self.cell, block, &handler.interrupt)
                blocks -= 1
                if status != OK or not blocks:
                    break
                block.number, block.batch = block.number + 1, block.batch + 1
                block.weights += block.years
                for i in range(3 if self.cell.policy_count else 1):
                    block.series[i] += block.years
                for i in range(self.cell.shared_count):
                    block.claims[i] += block.years
        return handler.check_status(status)


cdef void* get_address(array) except NULL:
    cdef uint8_t[::1] view = array.view(np.uint8)
    return &view[0]
