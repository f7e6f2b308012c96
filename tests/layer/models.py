"""Models of the kinds that people write in CVXPY. Each gives its problem and its variables.

Its parameters hold the values to solve for.
"""

import cvxpy as cp
import numpy as np


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def control(rng):
    n, m, horizon = 4, 2, 20
    A, B = 0.9 * np.eye(n) + 0.1 * rng.normal(size=(n, n)), rng.normal(size=(n, m))
    x, u, start = cp.Variable((n, horizon + 1)), cp.Variable((m, horizon)), rng.normal(size=n)
    cost, constraints = 0, [x[:, 0] == given(3 * start), x[:2, horizon] == 0]
    for t in range(horizon):
        cost += cp.sum_squares(x[:, t + 1]) + cp.quad_form(u[:, t], np.diag([1.0, 0.3]))
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm(u[:, t], "inf") <= 1]
    return cp.Problem(cp.Minimize(cost), constraints), [x, u]


def portfolio(rng):
    w, loadings = cp.Variable(20), 0.01 * rng.normal(size=(20, 30))
    mean, aversion = given(1e-3 * rng.normal(size=20)), given(2.0, nonneg=True)
    risk = cp.quad_form(w, given(loadings @ loadings.T, PSD=True))
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 1.5, risk <= 4e-4]
    return cp.Problem(cp.Maximize(mean @ w - aversion * risk), limits), [w]


def support_vector_machine(rng):
    X = rng.normal(size=(120, 10)) * np.geomspace(0.1, 30, 10) + 3
    labels = np.sign((X[:, 3] - 3) + (X[:, 8] - 3) / 10 + 0.5 * rng.normal(size=120))
    w, b = cp.Variable(10), cp.Variable()
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w - b))) / 120
    return cp.Problem(cp.Minimize(loss + given(0.05, nonneg=True) * cp.sum_squares(w))), [w, b]


def entropy(rng):
    p, inside = cp.Variable(20), rng.dirichlet(np.ones(20))
    A, F = rng.normal(size=(6, 20)), rng.normal(size=(4, 20))
    constraints = [cp.sum(p) == 1, A @ p == given(A @ inside), F @ p <= F @ inside]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), constraints), [p]


def max_cut(rng):
    X, weights = cp.Variable((8, 8), PSD=True), np.triu(rng.uniform(size=(8, 8)), 1)
    cut = cp.sum(cp.multiply(given(weights), 1 - X)) / 2
    return cp.Problem(cp.Maximize(cut), [cp.diag(X) == 1]), [X]


def inpainting(rng):
    row, column = np.mgrid[:16, :16]
    image = 100 * np.sin(row / 4) * np.cos(column / 5) + 5 * rng.normal(size=(16, 16))
    U, known = cp.Variable((16, 16)), rng.uniform(size=(16, 16)) < 0.6
    known[-1], known[:, -1] = True, True  # `tv` alone does not fix those pixels.
    constraints = [cp.multiply(known, U) == cp.multiply(known, given(image))]
    return cp.Problem(cp.Minimize(cp.tv(U)), constraints), [U]


def logistic_regression(rng):
    X, w = rng.normal(size=(80, 12)), cp.Variable(12)
    labels = X[:, 0] - X[:, 1] + rng.normal(size=80) > 0
    likelihood = cp.sum(cp.multiply(labels, X @ w) - cp.logistic(X @ w)) / 80
    return cp.Problem(cp.Maximize(likelihood - given(0.03, nonneg=True) * cp.norm1(w))), [w]


def trend_filter(rng):
    x, signal = cp.Variable(150), 50 + np.cumsum(rng.normal(size=150))
    cost = cp.sum_squares(given(signal) - x) / 2 + 20 * cp.norm1(cp.diff(x, 2))
    return cp.Problem(cp.Minimize(cost)), [x]


def robust_programme(rng):
    x, constraints = cp.Variable(6), []
    for size in (2, 3, 3, 4, 6, 6):
        spread = rng.normal(size=(size, 6))
        constraints.append(cp.norm(spread @ x) <= 1 + size - rng.normal(size=6) @ x / 3)
    return cp.Problem(cp.Minimize(given(rng.normal(size=6)) @ x), constraints), [x]


def water_filling(rng):
    power, noise = cp.Variable(8, nonneg=True), given(rng.uniform(0.1, 2, 8), pos=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log1p(power / noise))), [cp.sum(power) == 3]), [power]


def covariance_selection(rng):
    S, samples = cp.Variable((5, 5), symmetric=True), rng.normal(size=(12, 5)) * [1, 2, 3, 1, 2]
    fit = cp.log_det(S) - cp.trace(S @ given(np.cov(samples.T)))
    return cp.Problem(cp.Maximize(fit - 0.3 * cp.sum(cp.abs(S)))), [S]


def filter_design(rng):
    taps, frequencies = cp.Variable(10), np.linspace(0, np.pi, 40)
    response = np.exp(-1j * np.outer(frequencies, np.arange(10)))
    wanted = given(np.exp(-3.3j * frequencies) / (1 + frequencies**4), complex=True)
    return cp.Problem(cp.Minimize(cp.max(cp.abs(response @ taps - wanted)))), [taps]


MODELS = {
    model.__name__: model
    for model in (
        *(control, portfolio, support_vector_machine, entropy, max_cut, inpainting),
        *(logistic_regression, trend_filter, robust_programme, water_filling),
        *(covariance_selection, filter_design),
    )
}
