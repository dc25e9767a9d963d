"""The log posterior and its gradient in whitened coordinates, compiled once for all models.

A model's kernel and data arrive as addresses, so neither is compiled in, and the sampler's
threads never take Python's lock.
"""

import math
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import cfunc, njit
from selectivity.inference.kernel.prior_densities import log_prior
from selectivity.inference.kernel.sums import SUMS, add_multiple, dot
from selectivity.inference.sampling.directory import DIRECTORY
from selectivity.inference.sampling.reduced_form import pulled_back, structural
from selectivity.inference.sampling.tiles import add_rows


@njit(cache=True, fastmath=SUMS)
def times(matrix: Array, vector: Array) -> Array:
    result = np.empty(len(matrix))
    for k in range(len(matrix)):
        result[k] = dot(matrix[k], vector)
    return result


@njit(cache=True, fastmath=SUMS)
def transposed_times(matrix: Array, vector: Array) -> Array:
    result = np.zeros(matrix.shape[1])
    for k in range(len(matrix)):
        add_multiple(result, vector[k], matrix[k])
    return result


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@njit(cache=True, inline="always")
def _matrix(place: Any) -> Array:
    return carray(_pointer(place.address), (place.lines, place.length), np.float64)


@njit(cache=True, inline="always")
def _integers(place: Any) -> Array:
    return carray(_pointer(place.address), place.length, np.int64)


@njit(cache=True)
def _add_sample(target: Any, theta: Array, gradient: Array, shifts: Array) -> float:
    """`add_rows` on the target's data."""
    edges, weights = _integers(target.edges), _matrix(target.weights)
    tiles, size = weights.shape
    columns = _matrix(target.columns).reshape(tiles, -1, size)
    observed = _matrix(target.observed).reshape(tiles, target.observed.length // size, size)
    data = columns, edges, _integers(target.begins), observed, weights
    return add_rows(target.kernel, *data, theta, target.scalars, gradient, shifts)


@njit(cache=True, fastmath=SUMS)
def _add_groups(target: Any, theta: Array, gradient: Array) -> float:
    """As `add_rows`, with the varying intercepts and their density: `GroupObjective`, compiled."""
    indices, positions = _integers(target.group_indices), _integers(target.group_positions)
    sds, information = _integers(target.group_sds), _matrix(target.group_information)[0]
    first, n = len(theta) - len(sds), len(positions) // len(indices)
    shares, widths, pull = np.empty(len(sds)), np.empty(len(sds)), np.zeros(len(sds))
    for j in range(len(sds)):
        sd = math.exp(theta[sds[j]])
        shares[j] = 1 / (1 + information[j] * sd * sd)
        widths[j] = sd * math.sqrt(shares[j])
    shifts = np.zeros((target.edges.length - 1, n))
    for k in range(len(indices)):
        for i in range(n):
            place = positions[k * n + i]
            shifts[indices[k], i] += widths[place - first] * theta[place]
    value = _add_sample(target, theta, gradient, shifts)
    for k in range(len(indices)):
        for i in range(n):
            pull[positions[k * n + i] - first] += shifts[indices[k], i]
    for j in range(len(sds)):
        v, share = theta[first + j], shares[j]
        value += 0.5 * (math.log(share) - share * v * v)
        gradient[first + j] += pull[j] * widths[j] - share * v
        gradient[sds[j]] += pull[j] * widths[j] * v * share + (1 - share) * (share * v * v - 1)
    return value


@njit(cache=True, fastmath=SUMS)
def _add_people(target: Any, position: Array, theta: Array, gradient: Array, out: Array) -> float:
    """As `add_rows`, with each person's effects z = means + u @ slopes + roots @ e.

    u is the parameters' part of `position`, e the person's. The gradient through z goes to `out`.
    Every array has the people along its last axis, which makes the loops long.
    """
    edges, entity = _integers(target.edges), _integers(target.entity).view(np.uint64)
    places, means = _integers(target.places).reshape(-1, 2), _matrix(target.means)
    slopes, root_slopes = _matrix(target.slopes), _matrix(target.root_slopes)
    (effects, people), size, count = means.shape, len(theta), len(edges) - 1
    first = size - len(places)
    e, by_e = position[size:].reshape(means.shape), out[size:].reshape(means.shape)
    flat, entries = transposed_times(slopes, position[:size]), _matrix(target.roots)[0].copy()
    add_multiple(entries, 1.0, transposed_times(root_slopes, theta[edges[-1] :]))
    z, roots, log_jacobian = flat.reshape(means.shape), entries.reshape(-1, people), 0.0
    for a in range(effects):
        add_multiple(z[a], 1.0, means[a])
        line = a * (a + 1) // 2
        for i in range(people):
            log_jacobian += roots[line + a, i]
            roots[line + a, i] = math.exp(roots[line + a, i])
        for b in range(a + 1):
            for i in range(people):
                z[a, i] += roots[line + b, i] * e[b, i]

    by_person, shifts = np.zeros((count, people)), np.empty((count, len(entity)))
    for a in range(len(places)):
        add_multiple(by_person[places[a, 0]], theta[first + a], z[places[a, 1]])
    for k in range(count):
        for i in range(len(entity)):
            shifts[k, i] = by_person[k, entity[i]]
    value = _add_sample(target, theta, gradient, shifts)
    sums, pulls = np.zeros((count, people)), -flat
    for k in range(count):
        for i in range(len(entity)):
            sums[k, entity[i]] += shifts[k, i]

    pull = pulls.reshape(means.shape)
    for a in range(len(places)):
        gradient[first + a] += dot(sums[places[a, 0]], z[places[a, 1]])
        add_multiple(pull[places[a, 1]], theta[first + a], sums[places[a, 0]])
    add_multiple(out[:size], 1.0, times(slopes, pulls))
    # From here on, `roots` holds the derivatives in its own entries.
    for a in range(effects):
        for b in range(a + 1):
            root = roots[a * (a + 1) // 2 + b]
            for i in range(people):
                by_e[b, i] += pull[a, i] * root[i]
                slope = pull[a, i] * e[b, i]
                root[i] = slope * root[i] + 1.0 if a == b else slope
    add_multiple(gradient[edges[-1] :], 1.0, times(root_slopes, entries))
    return value - 0.5 * dot(flat, flat) + log_jacobian


@njit(cache=True)
def log_posterior(directory: Array, position: Array, out: Array) -> float:
    """The log density at theta = centre + root @ position; its gradient goes to `out`.

    `directory` holds one record, which locates the fields of a `Target`.
    """
    target = directory[0]
    centre, root, prior_linear = (
        _matrix(target.centre)[0],
        _matrix(target.root),
        _matrix(target.prior_linear),
    )
    theta = times(root, position[: len(centre)])
    add_multiple(theta, 1.0, centre)
    point, places, lines = theta, _integers(target.form_places), _matrix(target.form_lines)
    theta, log_jacobian = structural(point, places, lines) if len(places) else (point, 0.0)
    head = len(prior_linear)
    values = times(prior_linear, theta[:head])
    value, slopes, _ = log_prior(_matrix(target.prior_table), values, True)
    gradient = np.zeros(len(theta))
    add_multiple(gradient[:head], 1.0, transposed_times(prior_linear, slopes))
    for k in range(len(out)):
        out[k] = 0.0
    if len(position) > len(theta):
        value += _add_people(target, position, theta, gradient, out)
    elif len(theta) > head:
        value += _add_groups(target, theta, gradient)
    else:
        value += _add_sample(target, theta, gradient, np.empty((0, 0)))
    if len(places):
        gradient = pulled_back(point, gradient, places, lines)
    add_multiple(out[: len(theta)], 1.0, transposed_times(root, gradient))
    return value + log_jacobian


_DOUBLES = types.CPointer(types.float64)


@cfunc(types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr), cache=True)
def density_callback(size: int, position: Any, gradient: Any, value: Any, directory: Any) -> int:
    """nutpie's C interface. A positive code marks a point that the sampler should turn back from."""
    out = carray(gradient, size)
    value[0] = log_posterior(carray(directory, 1, DIRECTORY), carray(position, size), out)
    return 0 if np.isfinite(value[0]) and np.isfinite(out.sum()) else 4


@cfunc(types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr), cache=True)
def keep_callback(size: int, kept: int, position: Any, out: Any, directory: Any) -> int:
    """Store the parameters' coordinates of a draw, and not the person effects'."""
    for k in range(kept):
        out[k] = position[k]
    return 0
