"""The log mass of events by slow methods that share no code with the library, and cases to try."""

import itertools
import math

import mpmath as mp
import numpy as np
from scipy import special

from selectivity.models.parts.special.events import Between, Counted

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


def log_interval(low, high):
    """log P(low < Z < high) for arrays, to about ten digits if the width is 1e-6."""
    a, b = np.where(low > -high, -high, low), np.where(low > -high, -low, high)
    top = special.log_ndtr(b)
    with np.errstate(divide="ignore"):
        return top + np.log(-np.expm1(np.minimum(special.log_ndtr(a) - top, 0)))


def log_poisson(count, log_rate):
    return count * log_rate - np.exp(np.minimum(log_rate, 600)) - special.gammaln(count + 1)


def support(log_f, low, high):
    """Shrink (low, high) to where a unimodal function is within 45 of its top, along a last axis."""
    for _ in range(40):
        grid = low + (high - low) * np.linspace(0, 1, 25)
        heights = log_f(grid)
        inside = heights >= heights.max(axis=-1, keepdims=True) - 45
        first = np.maximum(inside.argmax(axis=-1, keepdims=True) - 1, 0)
        last = np.minimum(25 - inside[..., ::-1].argmax(axis=-1, keepdims=True), 24)
        low, high = np.take_along_axis(grid, first, -1), np.take_along_axis(grid, last, -1)
        if (last - first > 16).all():
            break
    return low, high


def by_grids(events, rhos, panels=60):
    """Nested Gauss-Legendre rules on equal panels, in doubles. The last event is the innermost."""
    first, *rest = (type(e)(*(np.asarray(x, float)[..., None] for x in e)) for e in events)
    if isinstance(first, Between) and not rest:
        return log_interval(*first)[..., 0]
    sds = [math.sqrt((1 - rho) * (1 + rho)) for rho in rhos[: len(rest)]]
    partial = [(rhos[2] - rhos[0] * rhos[1]) / (sds[0] * sds[1])] if len(rest) == 2 else []

    def log_f(z):
        total = -0.5 * z * z - 0.5 * math.log(2 * math.pi)
        if isinstance(first, Counted):
            total = total + log_poisson(first.count, first.mean + first.sd * z)
        given = [
            Counted(e.count, e.mean + e.sd * rho * z, e.sd * sd)
            if isinstance(e, Counted)
            else Between((e.low - rho * z) / sd, (e.high - rho * z) / sd)
            for e, rho, sd in zip(rest, rhos, sds, strict=False)
        ]
        return total + by_grids(given, partial, panels) if rest else total

    limits = first if isinstance(first, Between) else (-np.inf, np.inf)
    shape = np.broadcast_shapes(*(x.shape for e in (first, *rest) for x in e))
    low, high = np.broadcast_to(limits[0], shape), np.broadcast_to(limits[1], shape)
    low, high = support(
        log_f,
        np.maximum(low, np.minimum(high, 0) - 1e4),
        np.minimum(high, np.maximum(low, 0) + 1e4),
    )
    places = (np.arange(panels)[:, None] + (NODES + 1) / 2).ravel() / panels
    weights = np.tile(WEIGHTS, panels) * (high - low) / (2 * panels)
    return special.logsumexp(log_f(low + (high - low) * places), b=weights, axis=-1)


def exact_interval(low, high):
    low, high = (-high, -low) if low > -high else (low, high)
    return mp.ncdf(high) - mp.ncdf(low)


def by_one_factor(events, loadings):
    """mpmath's integral over F, where Z_j = loading_j F + noise. A count's loading must be one."""
    pairs = list(zip(events, loadings, strict=True))
    own = [e for e, loading in pairs if loading == 1 and isinstance(e, Between)]
    counts = [e for e in events if isinstance(e, Counted)]
    noisy = [(e, loading) for e, loading in pairs if loading != 1]

    def rough(z):
        total = -0.5 * z * z + sum(log_poisson(y, mean + sd * z) for y, mean, sd in counts)
        for (low, high), loading in noisy:
            sd = math.sqrt(1 - loading**2)
            total = total + log_interval((low - loading * z) / sd, (high - loading * z) / sd)
        return total

    limits = np.clip(own[0] if own else (-np.inf, np.inf), -1e4, 1e4)
    low, high = (float(each[0]) for each in support(rough, limits[:1], limits[1:]))
    unit = rough(np.linspace(low, high, 200)).max()
    cuts = [*np.linspace(low, high, 5)]
    for event, loading in noisy:
        steps = np.add.outer(event, math.sqrt(1 - loading**2) * np.array([-6, 0, 6])) / loading
        cuts += [each for each in steps.ravel() if low < each < high]

    def integrand(z):
        total = mp.npdf(z) / mp.exp(unit)
        for y, mean, sd in counts:
            total *= mp.exp(y * (mean + sd * z) - mp.exp(mean + sd * z) - mp.loggamma(y + 1))
        for (a, b), loading in noisy:
            sd = mp.sqrt(1 - mp.mpf(loading) ** 2)
            total *= exact_interval((a - loading * z) / sd, (b - loading * z) / sd)
        return total / (high - low)

    with mp.workdps(26):
        value, error = mp.quad(integrand, sorted(cuts), method="gauss-legendre", error=True)
        assert error < 1e-13 * value
        return float(mp.log(value * (high - low)) + unit)


def by_plackett(events, rhos, digits):
    """A box in three dimensions by mpmath, as all correlations grow from zero together."""

    def slope(t):
        total = 0
        for k in range(3):
            i, j = (k + 1) % 3, (k + 2) % 3
            r, r_ik, r_jk = t * rhos[2 - k], t * rhos[2 - j], t * rhos[2 - i]
            b_i, b_j = (r_ik - r * r_jk) / (1 - r * r), (r_jk - r * r_ik) / (1 - r * r)
            sd = mp.sqrt(1 - b_i * r_ik - b_j * r_jk)
            for (p, x), (q, y) in itertools.product(enumerate(events[i]), enumerate(events[j])):
                if math.isfinite(x) and math.isfinite(y):
                    density = mp.npdf(x) * mp.npdf(y, r * x, mp.sqrt(1 - r * r))
                    chance = exact_interval(*((end - b_i * x - b_j * y) / sd for end in events[k]))
                    total += (-1) ** (p + q) * rhos[2 - k] * density * chance
        return total

    with mp.workdps(digits):
        cuts = [0, *(1 - mp.mpf(10) ** -k for k in range(1, 7)), 1]
        change, error = mp.quad(slope, cuts, method="gauss-legendre", error=True)
        value = mp.fprod(exact_interval(*map(mp.mpf, e)) for e in events) + change
        assert max(error, mp.eps * abs(change)) < 1e-13 * value
        return float(mp.log(value))


def correlation(rng, largest):
    return math.tanh(rng.uniform(-1, 1) * math.atanh(largest))


def correlations(rng, events, largest):
    """Two correlations and a partial one of up to this size, so the matrix may be nearly singular."""
    a, b, partial = (correlation(rng, largest) for _ in range(3))
    third = a * b + partial * math.sqrt((1 - a * a) * (1 - b * b))
    return [[], [a], rng.permutation([a, b, third]).tolist()][events - 1]


def draw(rng, rhos):
    """A draw of the variables, to put events where their correlations allow them to be."""
    events = {0: 1, 1: 2, 3: 3}[len(rhos)]
    matrix = np.eye(events)
    matrix[np.tril_indices(events, -1)] = rhos
    return np.linalg.cholesky(matrix) @ rng.normal(size=events)


def between(rng, near):
    """An interval with a bound at `near`: one-sided, wide, or as narrow as 1e-6."""
    width = rng.choice([np.inf, np.inf, rng.uniform(0.1, 4), 10 ** rng.uniform(-6, -1)])
    ends = (near, near + width) if rng.random() < 0.5 else (near - width, near)
    return Between(*map(float, ends))


def counted(rng, near):
    """A count of up to 1e5 that is likeliest where its variable is `near`."""
    count = float(rng.choice([0, rng.integers(1, 6), round(10 ** rng.uniform(0.5, 5))]))
    sd = 10 ** rng.uniform(-2, math.log10(3))
    return Counted(count, float(math.log(count + 0.5) - sd * near), sd)


def case(rng, kinds, largest, spread):
    """Events of these kinds, such as "cb", and their correlations."""
    rhos = correlations(rng, len(kinds), largest)
    places = rng.uniform(-spread, spread, len(kinds))
    if rng.random() < 0.5:
        places = draw(rng, rhos) * spread / 2.5
    makers = [counted if kind == "c" else between for kind in kinds]
    return [make(rng, near) for make, near in zip(makers, places, strict=True)], rhos
