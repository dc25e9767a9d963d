"""The log mass of events in PyTensor and in printed kernels, against differences of its value."""

import subprocess
import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import selectivity as sl
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.models.parts.special.events import (
    OPEN,
    Between,
    Counted,
    log_mass,
    log_mass_and_shifts,
)


def ordered_and_count(a, b, y, low, high):
    return [Between((low - a) / 2, (high - a) / 2), Counted(y, b, 0.7)], [0.2 * a * b]


def three_boxes(a, b, y, low, high):
    events = [Between(-OPEN, a), Between(low - b, high - b), Between(a * b, OPEN)]
    return events, [0.3 * a, -0.4, 0.2 * b]


# A column for each row: a, b, the count, and the bounds.
ROWS = np.array(
    [
        [0.3, -1.1, 0.8, 0.5],
        [1.2, 0.4, -0.9, 0.1],
        [3, 0, 7, 1],
        [-1, -OPEN, 0.5, -OPEN],
        [1, 0, OPEN, OPEN],
    ]
)


def by_differences(model, step=2e-4):
    """The value, the gradient in a and b, and the upper triangle of the Hessian."""

    def at(i, j):
        return log_mass_and_shifts(*model(ROWS[0] + i * step, ROWS[1] + j * step, *ROWS[2:]))[0]

    return [
        at(0, 0),
        (at(1, 0) - at(-1, 0)) / (2 * step),
        (at(0, 1) - at(0, -1)) / (2 * step),
        (at(1, 0) - 2 * at(0, 0) + at(-1, 0)) / step**2,
        (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (4 * step**2),
        (at(0, 1) - 2 * at(0, 0) + at(0, -1)) / step**2,
    ]


@pytest.mark.parametrize("model", [ordered_and_count, three_boxes])
def test_a_printed_kernel_has_two_derivatives(model):
    def density(row):
        return log_mass(*model(row.a, row.b, row.y, row.low, row.high))

    observed = {name: np.zeros(1) for name in ("y", "low", "high")}
    kernel = kernel_for(sl.Likelihood(density, {"a": None, "b": None}, {}, observed), 2)
    assert_allclose(kernel(ROWS, np.zeros(0)), by_differences(model), rtol=1e-5, atol=1e-6)


def test_pytensor_differentiates_twice_with_whole_counts():
    a, b = pt.dvectors("a", "b")
    value = log_mass(*ordered_and_count(a, b, ROWS[2].astype(int), *ROWS[3:]))
    d_a, d_b = pytensor.grad(value.sum(), [a, b])
    second = [*pytensor.grad(d_a.sum(), [a, b]), pytensor.grad(d_b.sum(), b)]
    found = pytensor.function([a, b], [value, d_a, d_b, *second])(*ROWS[:2])
    assert_allclose(found, by_differences(ordered_and_count), rtol=1e-5, atol=1e-6)


def test_events_and_correlations_must_match():
    for events, rhos in [([], []), ([Between(0, 1)] * 2, []), ([Between(0, 1)] * 4, [0] * 6)]:
        with pytest.raises(ValueError, match="one to three events"):
            log_mass(events, rhos)


def test_importing_events_loads_no_compiler():
    code = (
        "import sys, selectivity.models.parts.special.events; "
        "sys.exit('pytensor' in sys.modules or 'numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
