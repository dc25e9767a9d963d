"""Schwiebert's option (b), written out: both steps' first-order conditions as one GMM system."""

import numpy as np
from examples import model_of
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime


def test_gmm_is_liml_with_robust_errors():
    model = model_of("endogenous_heckman")
    data = model.data.assign(Intercept=1.0)
    terms = {"e": ["x", "z", "q"], "outcome": ["x", "e"], "selection": ["x", "z", "e"]}
    terms = {name: ["Intercept", *own] for name, own in terms.items()}
    z, x, w = (data[own].to_numpy() for own in terms.values())
    y, seen = data.y.fillna(0).to_numpy(), data.s.to_numpy() == 1

    def moments(point):
        first, outcome, selection, (psi_u, psi_v, rho, sigma) = np.split(point, [4, 7, 11])
        e = data.e.to_numpy() - z @ first
        u, index = (y - x @ outcome - psi_u * e) / sigma, w @ selection + psi_v * e
        root = np.sqrt(1 - rho**2)
        given = np.where(seen, (index + rho * u) / root, -index)
        mills = np.exp(-(given**2) / 2 - special.log_ndtr(given)) / np.sqrt(2 * np.pi)
        by_mean = seen * (u - mills * rho / root) / sigma
        by_index = np.where(seen, mills / root, -mills)
        by_rho = seen * mills * (u + rho * index) / root**3
        scalars = by_mean * e, by_index * e, by_rho, by_mean * u - seen / sigma
        blocks = z * e[:, None], x * by_mean[:, None], w * by_index[:, None]
        return np.column_stack([*blocks, *scalars])

    fit = model.fit("liml", cov_type="robust")
    keys = [(name, term) for name, own in terms.items() for term in own]
    errors = ["psi_outcome_e", "psi_selection_e", "rho_conditional", "sigma_conditional"]
    keys += [("error", term) for term in errors]
    start = fit.params[keys].to_numpy().round(1)
    point = optimize.root(lambda at: moments(at).mean(axis=0), start, tol=1e-12).x
    bread = np.linalg.inv(approx_fprime(point, lambda at: moments(at).sum(axis=0), centered=True))
    sandwich = bread @ moments(point).T @ moments(point) @ bread.T
    np.testing.assert_allclose(fit.params[keys], point, atol=1e-7)
    np.testing.assert_allclose(fit.cov_params().loc[keys, keys], sandwich, rtol=1e-4, atol=1e-9)
