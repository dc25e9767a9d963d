"""Newton's method with a line search, honest about where it stopped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.progress import tick
from selectivity.inference.kernel.objective import Evaluation
from selectivity.inference.optimize.curvature import Directions, is_finite

EDGE = 7.0
"""The boundary. At this inverse tanh a correlation is within 2e-6 of 1, and with this loading a
person effect is 98% of a binary equation's error."""
_LONGEST_STEP = 2.0

type Status = Literal["converged", "boundary", "flat", "stalled"]


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the climb ended. Unless it converged, `direction` is where it was still heading."""

    theta: Array
    value: float
    gradient: Array
    hessian: Array
    status: Status
    direction: Array

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def _finite(at: Evaluation) -> bool:
    return bool(np.isfinite(at.value) and is_finite(at.hessian) and np.isfinite(at.gradient).all())


def maximise(
    function: Callable[[Array], Evaluation],
    start: Array,
    free: Directions,
    bounded: Sequence[int] = (),
    rough: float = 0.0,
    iterations: int = 200,
    noise: float = 0.0,
) -> Optimum:
    """Climb from `start` in the `free` directions.

    Convergence needs a negative definite Hessian and a vanishing *step*. A vanishing gradient is
    not enough: it also occurs on the way to an infinite coefficient. With `rough`, stop as soon
    as less than that much log likelihood is left to gain. A function with `noise` in its value may
    lose that much on a short step, and its maximum is located less finely.
    """
    theta, at, previous, idle, futile = start, function(start), np.inf, 0, 0
    step = np.zeros(len(start))

    def stop(status: Status) -> Optimum:
        return Optimum(theta, *at, status, step)

    if not _finite(at):
        return stop("stalled")
    for _ in range(iterations):
        tick()
        curvature = free.curvature(at.hessian)
        step = curvature.uphill(at.gradient)
        gain, size = float(at.gradient @ step), float(np.abs(step / free.scales).max())
        concave = curvature.least > 1
        at_rounding = size < 1e-4 and size > previous / 2 and gain < 1e-8
        if gain < rough and curvature.least > -1:
            return stop("converged")
        if concave and (size < 1e-7 or at_rounding or (noise and size < 1e-3 and gain < 1e-6)):
            theta = theta + step
            return stop("converged")
        idle = idle + 1 if gain < 1e-10 else 0
        if idle > 3:
            step = step if concave else curvature.flattest
            return stop("flat")
        if idle and curvature.least < -1e4:
            # On a saddle the gradient is no guide.
            step, size, gain = 0.1 * curvature.flattest, 0.1, 1.0
        previous, length = size, min(1.0, _LONGEST_STEP / max(size, 1e-300))
        # So near the top, rounding in the value can exceed the gain.
        slack = 1e-6 + 1e-13 * abs(at.value) if gain < 1e-5 else 0.0
        slack = noise if gain < 10 * noise else slack
        for _ in range(30):
            candidate = theta + length * step
            trial = function(candidate)
            if _finite(trial) and trial.value >= at.value - slack:
                break
            length /= 2
        else:
            return stop("stalled")
        # Steps that are cut short and gain nothing show that the noise has misled the gradient.
        futile += length * size < 0.05 and length <= 1 / 4 and trial.value < at.value + noise
        theta, at = candidate, trial
        if noise and futile > 3:
            return stop("stalled")
        if any(abs(theta[k]) > EDGE and free.moves(k) for k in bounded):
            return stop("boundary")
    return stop("stalled")
