"""Adaptive Gauss-Hermite quadrature over each person's effects, compiled once for all models.

A person's standard normal effects z shift the indices by `loadings @ z`. The score is the
posterior mean of the score given z. The Hessian is the posterior mean of the Hessian given z plus
the posterior covariance of that score (Louis's identity).
"""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit
from selectivity.inference.kernel.sums import SUMS, add_multiple, call_kernel, dot


@njit(cache=True, inline="always")
def _line(a: int, b: int, arguments: int) -> int:
    """The line of a kernel's output that holds the second derivative in arguments a and b."""
    low, high = min(a, b), max(a, b)
    return 1 + arguments + low * arguments - low * (low - 1) // 2 + high - low


@njit(cache=True, fastmath=SUMS)
def _at_nodes(address: int, inputs: Array, scalars: Array, loadings: Array, z: Array) -> Array:
    """The kernel's output for a person's rows (`inputs`), shaped (line, row, node)."""
    length, nodes, arguments = inputs.shape[1], z.shape[1], len(loadings) + len(scalars)
    rows = np.empty((len(inputs), length, nodes))
    for k in range(len(inputs)):
        for t in range(length):
            for q in range(nodes):
                rows[k, t, q] = inputs[k, t]
            for j in range(len(z) if k < len(loadings) else 0):
                add_multiple(rows[k, t], loadings[k, j], z[j])
    out = np.empty((_line(arguments - 1, arguments - 1, arguments) + 1, length, nodes))
    call_kernel(address, length * nodes, rows, scalars, out)
    return out


@njit(cache=True, error_model="numpy")
def _inverse_root(precision: Array) -> Array:
    """The lower-triangular C with C C' = inverse of `precision`, which is at least the identity."""
    size = len(precision)
    upper, root = np.zeros((size, size)), np.zeros((size, size))
    for j in range(size - 1, -1, -1):
        for i in range(j, -1, -1):
            rest = precision[i, j]
            for k in range(j + 1, size):
                rest -= upper[i, k] * upper[j, k]
            upper[i, j] = math.sqrt(max(rest, 1.0)) if i == j else rest / upper[j, j]
    for j in range(size):
        for i in range(j, size):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= upper[k, i] * root[k, j]
            root[i, j] = rest / upper[i, i]
    return root


@njit(cache=True, error_model="numpy")
def _adapt(address: int, inputs: Array, scalars: Array, loadings: Array) -> tuple[Array, Array]:
    """The mode of a person's effects, and the root of their covariance there."""
    count, size = loadings.shape
    z, step, root = np.zeros((size, 1)), np.zeros(size), np.eye(size)
    best = -np.inf
    for _ in range(60):
        out = _at_nodes(address, inputs, scalars, loadings, z)
        value = out[0].sum() - 0.5 * dot(z.ravel(), z.ravel())
        if not value >= best - 1e-9:
            for j in range(size):
                step[j] /= 2
                z[j, 0] -= step[j]
            continue
        best = value
        gradient, precision = -z.ravel(), np.eye(size)
        for k in range(count):
            add_multiple(gradient, out[1 + k].sum(), loadings[k])
            for m in range(count):
                curvature = out[_line(k, m, count + len(scalars))].sum()
                for j in range(size):
                    add_multiple(precision[j], -curvature * loadings[k, j], loadings[m])
        root = _inverse_root(precision)
        for j in range(size):
            step[j] = 0.0
            for m in range(size):
                step[j] += dot(root[j], root[m]) * gradient[m]
            z[j, 0] += step[j]
        if dot(step, gradient) < 1e-12:
            break
    return z.ravel(), root


@njit(cache=True, fastmath=SUMS)
def _add_means(
    out: Array, shares: Array, z: Array, places: Array, arguments: int, means: Array
) -> None:
    """Write each row's posterior mean output, with the loadings as further scalars."""
    extended = arguments + len(places)
    weight = np.empty(len(shares))
    for a in range(extended):
        for b in range(a - 1, extended):
            # b = a - 1 stands for the first derivative in a.
            inner_a = a if a < arguments else places[a - arguments, 0]
            inner_b = b if b < arguments else places[b - arguments, 0]
            for q in range(len(shares)):
                weight[q] = shares[q]
            for each in (a, b if b >= a else 0):
                if each >= arguments:
                    effect = z[places[each - arguments, 1]]
                    for q in range(len(shares)):
                        weight[q] *= effect[q]
            source = 1 + inner_a if b < a else _line(inner_a, inner_b, arguments)
            target = 1 + a if b < a else _line(a, b, extended)
            for t in range(out.shape[1]):
                means[target, t] = dot(out[source, t], weight)


@njit(cache=True, fastmath=SUMS)
def _node_scores(
    out: Array, columns: Array, edges: Array, z: Array, places: Array, size: int
) -> Array:
    """A line for each parameter's score given z, and then one for each entry of z."""
    count, first_loading = len(edges) - 1, size - len(places)
    scores = np.zeros((size + len(z), z.shape[1]))
    for t in range(out.shape[1]):
        for k in range(count):
            for j in range(edges[k], edges[k + 1]):
                add_multiple(scores[j], columns[j, t], out[1 + k, t])
        for j in range(edges[-1], first_loading):
            add_multiple(scores[j], 1.0, out[1 + count + j - edges[-1], t])
        for j in range(len(places)):
            for q in range(z.shape[1]):
                scores[first_loading + j, q] += out[1 + places[j, 0], t, q] * z[places[j, 1], q]
    for j in range(len(z)):
        add_multiple(scores[size + j], 1.0, z[j])
    return scores


@njit(cache=True, nogil=True, error_model="numpy")
def integrate(
    address: int,
    inputs: Array,
    columns: Array,
    edges: Array,
    starts: Array,
    weights: Array,
    scalars: Array,
    loadings: Array,
    places: Array,
    nodes: Array,
    log_weights: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Integrate the people whose rows begin at `starts`. `places` has each loading's (index, effect).

    Returns the rows' mean kernel output; for each person the log likelihood, the posterior mean of
    (score, z), and the covariance of z with (score, z); and the upper half of the weighted sum of
    the scores' covariances.
    """
    people, effects = len(starts) - 1, loadings.shape[1]
    arguments, size = len(loadings) + len(scalars), edges[-1] + len(scalars) + len(places)
    extended = arguments + len(places)
    means = np.zeros((_line(extended - 1, extended - 1, extended) + 1, inputs.shape[1]))
    values, centres = np.empty(people), np.empty((people, size + effects))
    with_effects, spread = np.empty((people, effects, size + effects)), np.zeros((size, size))
    for i in range(people):
        own = inputs[:, starts[i] : starts[i + 1]]
        mode, root = _adapt(address, own, scalars, loadings)
        z, shares = np.zeros_like(nodes), log_weights.copy()
        for j in range(effects):
            for m in range(j + 1):
                add_multiple(z[j], root[j, m], nodes[m])
            for q in range(len(shares)):
                z[j, q] += mode[j]
                shares[q] += math.log(root[j, j]) - 0.5 * z[j, q] ** 2
        out = _at_nodes(address, own, scalars, loadings, z)
        for t in range(own.shape[1]):
            add_multiple(shares, 1.0, out[0, t])
        top = shares.max()
        for q in range(len(shares)):
            shares[q] = math.exp(shares[q] - top)
        total = shares.sum()
        values[i] = top + math.log(total)
        for q in range(len(shares)):
            shares[q] /= total
        _add_means(out, shares, z, places, arguments, means[:, starts[i] : starts[i + 1]])
        scores = _node_scores(out, columns[:, starts[i] : starts[i + 1]], edges, z, places, size)
        _add_moments(scores, shares, weights[i], centres[i], with_effects[i], spread)
    return means, values, centres, with_effects, spread


@njit(cache=True, fastmath=SUMS)
def _add_moments(
    scores: Array, shares: Array, weight: float, centre: Array, with_effects: Array, spread: Array
) -> None:
    roots, size = np.sqrt(shares), len(spread)
    for a in range(len(scores)):
        mean = centre[a] = dot(scores[a], shares)
        for q in range(len(shares)):
            scores[a, q] = (scores[a, q] - mean) * roots[q]
    for a in range(size):
        for b in range(a, size):
            spread[a, b] += weight * dot(scores[a], scores[b])
    for j in range(len(with_effects)):
        for b in range(len(scores)):
            with_effects[j, b] = dot(scores[size + j], scores[b])
