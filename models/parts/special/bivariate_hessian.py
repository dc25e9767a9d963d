"""The second derivatives of the log bivariate normal CDF, for arrays and PyTensor alike."""

from collections.abc import Sequence
from typing import Any


def second_derivatives(a: Any, b: Any, rho: Any, slopes: Sequence[Any]) -> list[list[Any]]:
    """The Hessian of log Phi2(a, b; rho), from its three slopes.

    They suffice because the CDF's slope in rho and its cross derivative in a and b both equal the
    density (Plackett 1954).
    """
    d_a, d_b, d_rho = slopes
    precision = 1 / ((1 - rho) * (1 + rho))
    pull_a, pull_b = (a - rho * b) * precision, (b - rho * a) * precision
    a_b = d_rho - d_a * d_b
    a_rho, b_rho = -d_rho * (pull_a + d_a), -d_rho * (pull_b + d_b)
    return [
        [-d_a * (a + d_a) - rho * d_rho, a_b, a_rho],
        [a_b, -d_b * (b + d_b) - rho * d_rho, b_rho],
        [a_rho, b_rho, d_rho * (rho * precision + pull_a * pull_b - d_rho)],
    ]
