"""What the compiled `reduced_form` needs to know of a problem, and where it starts."""

import numpy as np

from selectivity.data.arrays import Array, cross
from selectivity.inference.core.problem import Problem
from selectivity.inference.sampling.reduced_form import LOST, STEP, structural


def description(problem: Problem, centre: Array) -> tuple[Array, Array]:
    """The `places` and `lines` that `structural` takes.

    The places are those of log sd(u), u's correlation with the rule, log sd(e), and e's two. The
    lines are the centre, b as a function of the parameters, and by parameter the change in a + b c.
    """
    form, layout = problem.likelihood.structural, problem.layout
    assert form is not None
    named = {each.errors_of: place for place, each in layout.scalar_positions()}
    errors = [(form.first,), (form.rule, form.first), (form.equation,)]
    errors += [(form.rule, form.equation), (form.first, form.equation)]
    blocks = {
        design.name: (slice(start, start + len(design.terms)), design)
        for start, design in zip(layout.edges, layout.designs, strict=False)
    }
    (own, design), (other, first) = blocks[form.equation], blocks[form.first]
    lines = np.zeros((2 + len(centre), len(centre)))
    lines[0], lines[1, own] = centre, design.to_user[design.terms.index(form.term)]
    weights = problem.sample.weights * design.rows
    shared = cross(design.basis, weights / weights.sum(), first.basis)
    slope = lines[1, own] / np.linalg.norm(lines[1, own])
    lines[2:][own, other] = shared - np.outer(slope, slope @ shared)
    return np.array([named[each] for each in errors]), lines


def whitened(centre: Array, root: Array, places: Array, lines: Array) -> tuple[Array, Array]:
    """The same centre and root in the reduced form, with b on an axis of its own."""
    log_u, with_rule, log_e, first, second = centre[places]
    u = np.exp(log_u) * np.array([np.sinh(with_rule), 1, 0]) / np.cosh(with_rule)
    e = np.array([np.sinh(first), np.tanh(second), 1 / np.cosh(second)]) / np.cosh(first)
    rows = np.array([u, np.exp(log_e) * e + lines[1] @ centre * u]) * [np.sqrt(1 - LOST), 1, 1]
    factor = np.linalg.cholesky(rows @ rows.T)
    inside = np.linalg.solve(factor, rows[:, 0])
    (k1, k2), logs = inside / np.sqrt(1 - inside @ inside), np.log(np.diag(factor))
    point = centre.copy()
    point[places] = logs[0], k1, logs[1], k2, factor[1, 0] / factor[1, 1]
    steps = 1e-4 * np.linalg.norm(root, axis=1)
    steps[places] = STEP
    up, down = (
        np.array([structural(point + move, places, lines)[0] for move in np.diag(side * steps)])
        for side in (1, -1)
    )
    root = np.linalg.solve((up - down).T / (2 * steps), root)
    return point, root @ np.linalg.qr((lines[1] @ root)[:, None], mode="complete").Q
