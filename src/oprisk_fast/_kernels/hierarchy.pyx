"""A Markov chain for cells whose parameters are sums of shared normal effects.

A cell's coordinates are the sum of one effect from each level. Level 0 has one effect for all, and
the last level one for each cell. Each level's effects are N(0, spread²), and each spread but the
first is half-normal.

Centred moves, which fix the cells' coordinates, mix well with many losses; non-centred moves, which
shift them, mix well with few. Every iteration makes both.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from oprisk_fast._kernels.density cimport (
    Density, Evaluator, Target, evaluate, from_free, init_evaluator
)
from oprisk_fast._kernels.interrupt cimport OK, InterruptHandler
from oprisk_fast._kernels.streams cimport (
    Stream, as_key, init_stream, next_gamma, next_normal, next_uniform
)


# The maximum number of parameters of a cell.
cdef enum:
    MAX_DIM = 8

cdef double TARGET_ACCEPTANCE = 0.35


cdef bint factorize_cholesky(double* a, int size) noexcept nogil:
    """Replace a lower triangle by its Cholesky factor. False if it is not positive definite."""
    cdef int i, j, k
    for i in range(size):
        for j in range(i + 1):
            for k in range(j):
                a[i * MAX_DIM + j] -= a[i * MAX_DIM + k] * a[j * MAX_DIM + k]
            if j < i:
                a[i * MAX_DIM + j] /= a[j * MAX_DIM + j]
        if not 0 < a[i * MAX_DIM + i] < INFINITY:
            return False
        a[i * MAX_DIM + i] = sqrt(a[i * MAX_DIM + i])
    return True


cdef class _Chain:
    cdef Evaluator evaluator
    cdef Stream stream
    cdef int size, cells, levels
    cdef double gain
    cdef const size_t[::1] targets
    cdef const double[::1] origin, scales
    cdef const double[:, ::1] basis
    # members (levels, cells): each cell's effect. level_starts: each level's first effect.
    # example_cell: one cell of each effect.
    cdef const int[:, ::1] members
    cdef const int[::1] level_starts, example_cell
    cdef double[:, ::1] effects, moves, points, spreads, steps, scale_steps
    # Quadratic approximations of the log-likelihood: each cell's gradient at zero and negative
    # Hessian, and their sums for each effect.
    cdef double[:, ::1] gradients, gradient_sums
    cdef double[:, :, ::1] hessians, hessian_sums
    cdef double[::1] information, sums, counts, logliks, proposed, accepted

    cdef double loglik(self, int cell, const double* move) noexcept nogil:
        """Return the cell's log-likelihood at its coordinates plus `move`."""
        cdef double x[MAX_DIM]
        cdef double free
        cdef int i, k
        if not self.targets[cell]:
            return 0
        for i in range(self.size):
            free = self.origin[i]
            for k in range(self.size):
                free += self.basis[i, k] * (self.points[cell, k] + move[k])
            x[i] = from_free(free, self.evaluator.low[i], self.evaluator.high[i])
        self.evaluator.target = <const Target*>self.targets[cell]
        return evaluate(&self.evaluator, x)

    cdef void evaluate_moves(self, int level) noexcept nogil:
        """Add to each effect's sum the change that its move makes to its cells' log-likelihood."""
        cdef int cell, effect
        for cell in range(self.cells):
            effect = self.members[level, cell]
            self.proposed[cell] = self.loglik(cell, &self.moves[effect, 0])
            self.sums[effect] += self.proposed[cell] - self.logliks[cell]

    cdef void apply_moves(self, int level) noexcept nogil:
        """Apply the moves of the effects whose sum is not zero."""
        cdef int cell, effect, k
        for effect in range(self.level_starts[level], self.level_starts[level + 1]):
            for k in range(self.size if self.sums[effect] else 0):
                self.effects[effect, k] += self.moves[effect, k]
        for cell in range(self.cells):
            effect = self.members[level, cell]
            if self.sums[effect]:
                self.logliks[cell] = self.proposed[cell]
                for k in range(self.size):
                    self.points[cell, k] += self.moves[effect, k]

    cdef double get_delta(
        self, int cell, int i, double step_i, int k, double step_k
    ) noexcept nogil:
        """Return the change in the cell's log-likelihood after steps along axes i and k."""
        cdef double move[MAX_DIM]
        cdef int axis
        for axis in range(self.size):
            move[axis] = step_i * (axis == i) + step_k * (axis == k)
        return self.loglik(cell, move) - self.logliks[cell]

    cdef void fit_quadratic(self, int cell) noexcept nogil:
        """Fit a quadratic to the cell's log-likelihood at its current coordinates."""
        cdef double root[MAX_DIM * MAX_DIM]
        cdef double count = self.information[self.members[self.levels - 1, cell]]
        cdef double h = min(0.3 / sqrt(count + 1), 0.03), slope, total
        cdef int i, k
        for i in range(self.size):
            for k in range(i + 1):
                total = self.get_delta(cell, i, h, k, -h) + self.get_delta(cell, i, -h, k, h)
                total -= self.get_delta(cell, i, h, k, h) + self.get_delta(cell, i, -h, k, -h)
                self.hessians[cell, i, k] = self.hessians[cell, k, i] = total / (4 * h * h)
                root[i * MAX_DIM + k] = self.hessians[cell, i, k]
        if not factorize_cholesky(root, self.size):
            for i in range(self.size):
                for k in range(self.size):
                    self.hessians[cell, i, k] = count * (i == k)
        for i in range(self.size):
            slope = (self.get_delta(cell, i, h, i, 0) - self.get_delta(cell, i, -h, i, 0)) / (2 * h)
            self.gradients[cell, i] = slope if isfinite(slope) else 0
            for k in range(self.size):
                self.gradients[cell, i] += self.hessians[cell, i, k] * self.points[cell, k]

    cdef void propose_move(self, int level, int effect, int guided) noexcept nogil:
        """Set the effect's move, and its sum to the log acceptance ratio without the likelihood."""
        cdef double root[MAX_DIM * MAX_DIM]
        cdef double prior[MAX_DIM]
        cdef double drift[MAX_DIM]
        cdef double step = self.steps[guided, effect], jump, total = 0
        cdef double* move = &self.moves[effect, 0]
        cdef int i, k
        for i in range(self.size):
            prior[i] = 1 / (self.spreads[level, i] * self.spreads[level, i])
            for k in range(i + 1):
                root[i * MAX_DIM + k] = self.hessian_sums[effect, i, k] + prior[i] * (i == k)
        factorize_cholesky(root, self.size)
        # `drift` is the offset to the mean of the normal approximation, in whitened coordinates.
        for i in range(self.size):
            drift[i] = self.gradient_sums[effect, i] - prior[i] * self.effects[effect, i]
            for k in range(i):
                drift[i] -= root[i * MAX_DIM + k] * drift[k]
            drift[i] /= root[i * MAX_DIM + i]
            move[i] = jump = step * next_normal(&self.stream)
            if guided:
                move[i] = jump = jump + (1 - sqrt(1 - step * step)) * drift[i]
                total -= jump * (drift[i] - jump / 2)
        for i in reversed(range(self.size)):
            for k in range(i + 1, self.size):
                move[i] -= root[k * MAX_DIM + i] * move[k]
            move[i] /= root[i * MAX_DIM + i]
            total -= prior[i] * move[i] * (self.effects[effect, i] + move[i] / 2)
        self.sums[effect] = total

    cdef void move_effects(self, int level, int guided) noexcept nogil:
        """Move each effect with its cells: by a random walk, or `guided` by the quadratics.

        A guided step is reversible for their normal approximation; at step 1 it is a draw from it.
        """
        cdef int first = self.level_starts[level], end = self.level_starts[level + 1], effect
        cdef int cell, i, k
        cdef double step
        memset(&self.gradient_sums[first, 0], 0, (end - first) * self.size * sizeof(double))
        memset(
            &self.hessian_sums[first, 0, 0], 0,
            (end - first) * self.size * self.size * sizeof(double),
        )
        for cell in range(self.cells):
            effect = self.members[level, cell]
            for i in range(self.size):
                self.gradient_sums[effect, i] += self.gradients[cell, i]
                for k in range(self.size):
                    self.gradient_sums[effect, i] -= (
                        self.hessians[cell, i, k] * self.points[cell, k]
                    )
                    self.hessian_sums[effect, i, k] += self.hessians[cell, i, k]
        for effect in range(first, end):
            self.propose_move(level, effect, guided)
        self.evaluate_moves(level)
        for effect in range(first, end):
            self.sums[effect] = log(next_uniform(&self.stream)) < self.sums[effect]
            if self.gain:
                step = self.steps[guided, effect]
                step *= exp(self.gain * (self.sums[effect] - TARGET_ACCEPTANCE))
                self.steps[guided, effect] = min(step, 1) if guided else step
            else:
                self.accepted[effect] += self.sums[effect]
        self.apply_moves(level)

    cdef void rescale_level(self, int level, int k) noexcept nogil:
        """Multiply one spread and its effects by a random factor."""
        cdef double jump = self.scale_steps[level, k] * next_normal(&self.stream)
        cdef double factor = exp(jump), spread = self.spreads[level, k] / self.scales[k]
        cdef double change = jump - spread * spread * (factor * factor - 1) / 2
        cdef int effect, other
        cdef bint is_accepted
        for effect in range(self.level_starts[level], self.level_starts[level + 1]):
            self.sums[effect] = 0
            for other in range(self.size):
                self.moves[effect, other] = (other == k) * (factor - 1) * self.effects[effect, k]
        self.evaluate_moves(level)
        for effect in range(self.level_starts[level], self.level_starts[level + 1]):
            change += self.sums[effect]
        is_accepted = log(next_uniform(&self.stream)) < change
        self.scale_steps[level, k] *= exp(self.gain * (is_accepted - TARGET_ACCEPTANCE))
        if is_accepted:
            self.spreads[level, k] *= factor
            self.sums[self.level_starts[level]:self.level_starts[level + 1]] = 1
            self.apply_moves(level)

    cdef void resample_outer(self, int outer, int inner, int k) noexcept nogil:
        """Gibbs-sample the outer effects, holding their sums with the nested effects fixed."""
        cdef double outer_sd = self.spreads[outer, k], inner_sd = self.spreads[inner, k], precision
        cdef int effect, parent
        for parent in range(self.level_starts[outer], self.level_starts[outer + 1]):
            self.sums[parent] = self.counts[parent] = 0
        for effect in range(self.level_starts[inner], self.level_starts[inner + 1]):
            parent = self.members[outer, self.example_cell[effect]]
            self.effects[effect, k] += self.effects[parent, k]
            self.sums[parent] += self.effects[effect, k]
            self.counts[parent] += 1
        for parent in range(self.level_starts[outer], self.level_starts[outer + 1]):
            precision = self.counts[parent] + inner_sd * inner_sd / (outer_sd * outer_sd)
            self.effects[parent, k] = self.sums[parent] / precision
            self.effects[parent, k] += inner_sd * next_normal(&self.stream) / sqrt(precision)
        for effect in range(self.level_starts[inner], self.level_starts[inner + 1]):
            parent = self.members[outer, self.example_cell[effect]]
            self.effects[effect, k] -= self.effects[parent, k]

    cdef void resample_spread(self, int level, int k) noexcept nogil:
        """Propose a spread from its conditional distribution under a flat prior."""
        cdef double squares = 0, previous = self.spreads[level, k], variance
        cdef int effect, count = self.level_starts[level + 1] - self.level_starts[level]
        for effect in range(self.level_starts[level], self.level_starts[level + 1]):
            squares += self.effects[effect, k] * self.effects[effect, k]
        variance = squares / (2 * next_gamma(&self.stream, (count - 1) / 2.0))
        if variance > 0 and log(next_uniform(&self.stream)) < (
            (previous * previous - variance) / (2 * self.scales[k] * self.scales[k])
        ):
            self.spreads[level, k] = sqrt(variance)

    cdef void run_iteration(self, Py_ssize_t number) noexcept nogil:
        cdef int level, k, last = self.levels - 1
        for level in range(self.levels):
            # Random-walk steps move a chain out of the tails, where the quadratics are inaccurate.
            self.move_effects(level, number % 4 != 0)
            if level:
                self.rescale_level(level, number % self.size)
        for k in range(self.size):
            for level in range(1, self.levels):
                if level < last:
                    self.resample_outer(level, last, k)
                self.resample_outer(0, level, k)
                self.resample_spread(level, k)


def run_hierarchy(densities, model, key, uint64_t label, warmup, draws, poll=None):
    """Run one chain of a `Hierarchy`; `densities` has each cell's log-likelihood, or None.

    Return the coordinates (draws, cells, size), the spreads (draws, levels, size), and each cell's
    acceptance rate.
    """
    cdef _Chain chain = _Chain()
    cdef Density density, reference = next(filter(None, densities))
    cdef InterruptHandler handler = InterruptHandler(poll)
    cdef Py_ssize_t i, first = warmup, end = warmup + draws
    cdef int cell, level, k
    members = np.array(model.members, np.intc)
    levels, cells = members.shape
    size, count = reference.target.size, members.max() + 1
    if size > MAX_DIM:
        raise ValueError(f"a hierarchy takes at most {MAX_DIM} parameters; got size={size}")
    chain.levels, chain.cells, chain.size, chain.members = levels, cells, size, members
    chain.level_starts = np.append(members.min(axis=1), count).astype(np.intc)
    chain.example_cell = (np.unique(members, return_index=True)[1] % cells).astype(np.intc)
    chain.origin, chain.basis, chain.scales = model.origin, model.basis, model.scales
    chain.information = np.bincount(members.ravel(), np.tile(model.counts, levels))
    chain.effects, chain.moves, chain.gradient_sums = np.zeros((3, count, size))
    chain.sums, chain.counts, chain.accepted = np.zeros((3, count))
    chain.logliks, chain.proposed = np.zeros((2, cells))
    chain.points, chain.gradients = np.zeros((2, cells, size))
    chain.hessians = np.zeros((cells, size, size))
    chain.hessian_sums = np.zeros((count, size, size))
    chain.steps = np.ones((2, count))
    chain.spreads, chain.scale_steps = model.first_spreads(), np.full((levels, size), 0.5)
    targets = np.zeros(cells, np.uintp)
    for cell, density in enumerate(densities):
        targets[cell] = 0 if density is None else <size_t>&density.target
    chain.targets = targets
    cdef double[:, :, ::1] points = np.empty((draws, cells, size))
    cdef double[:, :, ::1] spreads = np.empty((draws, levels, size))
    handler.check_status(init_evaluator(&chain.evaluator, &reference.target, &handler.interrupt))
    init_stream(&chain.stream, as_key(key), 0, label, 0)
    with nogil:
        for cell in range(chain.cells):
            chain.logliks[cell] = chain.loglik(cell, &chain.moves[0, 0])
        # Chains that start from different spreads let R-hat show one that is stuck.
        for level in range(1, chain.levels):
            for k in range(chain.size):
                chain.spreads[level, k] *= 0.1 + 2 * next_uniform(&chain.stream)
        for i in range(end):
            if chain.evaluator.status != OK:
                break
            chain.gain = 1 / sqrt(i + 4) if i < first else 0
            if i == 0 or (i < 0.8 * first and i % 20 == 0):
                for cell in range(chain.cells):
                    chain.fit_quadratic(cell)
            chain.run_iteration(i)
            if i >= first:
                points[i - first, :, :] = chain.points
                spreads[i - first, :, :] = chain.spreads
    for density in filter(None, densities):
        if density.error is not None:
            raise density.error
    reference.check_status(handler, chain.evaluator.status, chain.evaluator.invalid_point)
    stuck = np.asarray(chain.logliks) == -INFINITY
    return points.base, spreads.base, np.where(stuck, 0, chain.accepted[count - cells:]) / draws
