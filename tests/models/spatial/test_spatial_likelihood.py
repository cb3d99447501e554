import numpy as np
import pytest
from scipy import sparse

import stvol
from stvol import MSSpatialARCH, weights
from stvol.models.base import DataSpec, Sample
from stvol.models.spatial import probing
from stvol.models.spatial.determinant import log_determinant
from tests import plain_spatial as plain

PLACES = np.random.default_rng(0).random((12, 2))
ISLAND = np.pad(weights.queen(1, 11).toarray(), (0, 1))
NETWORKS = {
    "grid": weights.queen(3, 4),
    "directed": weights.nearest(PLACES, 3),
    "island": weights.as_weights(ISLAND),
    "unnormalised": weights.as_weights(weights.nearest(PLACES, 3).toarray() * np.linspace(0.5, 1.5, 12), False),
}
LAWS = {"gaussian": {}, "normal": {"likelihood": "exact"}, "t": {"likelihood": "exact", "dist": "t"}}


def case(law, regimes, exog=False, gaps=False):
    rng = np.random.default_rng(regimes)
    ranges = {"rho": (-0.3, 0.5), "gamma": (0, 0.4), "delta": (-0.2, 0.2), "mu": (0, 1)}
    ranges |= {"gaussian": {"sigma2": (4, 6)}, "t": {"nu": (4, 9)}}.get(law, {}) | ({"b_x1": (-1, 1)} if exog else {})
    suffixes = [f"[{k + 1}]" for k in range(regimes)] if regimes > 1 else [""]
    params = {name + suffix: rng.uniform(*span) for name, span in ranges.items() for suffix in suffixes}
    for i, row in enumerate(rng.dirichlet(np.full(regimes, 3), regimes) if regimes > 1 else []):
        params |= {f"p[{i + 1},{j + 1}]": p for j, p in enumerate(row)}
    returns = rng.standard_normal((40, 12))
    if gaps:
        returns[rng.random(returns.shape) < 0.1] = np.nan
        returns[:15, 3], returns[20], returns[30, 1:], returns[[5, 25], [6, 7]] = np.nan, np.nan, np.nan, 0.0
    model = MSSpatialARCH(regimes, **LAWS[law], switching=list(ranges))
    return model, params, returns, rng.standard_normal(40) if exog else None


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("regimes", "network", "extras"),
    [(1, "grid", False), (2, "directed", False), (3, "island", False), (2, "unnormalised", True), (2, "grid", True)],
)
def test_the_likelihood_equals_a_dense_transcription(law, regimes, network, extras):
    model, params, returns, exog = case(law, regimes, extras, extras)
    fit = stvol.evaluate(model, returns, params, NETWORKS[network], exog)
    loglik, predicted, filtered = plain.infer(returns, NETWORKS[network].toarray(), params, regimes, law, exog)
    assert fit.loglik.item() == pytest.approx(loglik, rel=1e-11)
    np.testing.assert_allclose(fit.predicted_prob, predicted, atol=1e-9)
    np.testing.assert_allclose(fit.filtered_prob, filtered, atol=1e-9)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("regimes", [1, 3])
def test_the_gradient_equals_differences(law, regimes):
    model, params, returns, exog = case(law, regimes, True, True)
    problem = model.problem(Sample(returns, DataSpec((), ("x1",), NETWORKS["unnormalised"]), exog[:, None]))
    theta = problem.table.vector(params)
    steps = 1e-6 * np.eye(len(theta))
    differences = [(problem.objective(theta + h)[0] - problem.objective(theta - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(problem.objective(theta)[1], differences, rtol=1e-5, atol=1e-5)


def test_one_regime_equals_spreg_on_the_stacked_data():
    import libpysal
    import spreg

    model, w = MSSpatialARCH(1), NETWORKS["directed"]
    returns = stvol.simulate(model, {"rho": 0.4, "gamma": 0.3, "delta": -0.1, "mu": 0.2}, 60, weights=w).returns.values
    y = np.log(returns**2)
    stacked = libpysal.weights.WSP(sparse.csr_matrix(sparse.kron(sparse.eye(59), w, format="csr"))).to_W(True)
    lags = np.column_stack([y[:-1].ravel(), (y[:-1] @ w.toarray().T).ravel()])
    peer = spreg.ML_Lag(y[1:].reshape(-1, 1), lags, stacked, spat_impacts=None)
    constant, gamma, delta, rho = peer.betas.ravel()
    fit = stvol.fit(model, returns, w, errors="hessian")
    np.testing.assert_allclose(fit.params, [rho, gamma, delta, constant - plain.MEAN, peer.sig2.item()], atol=1e-5)
    assert fit.loglik.item() == pytest.approx(peer.logll, rel=1e-9)
    np.testing.assert_allclose(fit.std_error[:3], peer.std_err[[3, 1, 2]], rtol=0.05)  # observed against expected


@pytest.mark.parametrize(
    "w",
    [
        weights.queen(30, 30),
        weights.rook(30, 30),
        weights.nearest(np.random.default_rng(1).random((900, 4)), 5),
        weights.groups(np.minimum(np.arange(900) // 20, 25)),
    ],
    ids=["queen", "rook", "directed", "blocks"],
)
def test_the_sparse_determinant_moves_rho_by_under_a_tenth_of_its_error(w):
    ours, dense, days = log_determinant(sparse.csr_array(w), dense_limit=0), w.toarray(), 2500
    for rho in (-0.6, 0.2, 0.8):
        g = np.linalg.solve(np.eye(900) - rho * dense, dense)
        information = days * ((g * g.T).sum() + (g * g).sum() - 2 * np.trace(g) ** 2 / 900)
        assert days * abs(ours.derivative(rho) + np.trace(g)) / np.sqrt(information) < 0.1
        assert ours(rho) == pytest.approx(np.linalg.slogdet(np.eye(900) - rho * dense)[1], rel=1e-3)


def test_a_network_past_the_dense_limit_equals_the_dense_transcription():
    w, params = weights.queen(39, 39), {"rho": 0.5, "gamma": 0.3, "delta": -0.4, "mu": 0.1, "sigma2": np.pi**2 / 2}
    returns, dense = np.random.default_rng(0).standard_normal((2, 39 * 39)), w.toarray()
    fit = stvol.evaluate(MSSpatialARCH(1), returns, params, w)
    assert fit.loglik.item() == pytest.approx(plain.infer(returns, dense, params, 1)[0], rel=1e-8)
    np.testing.assert_allclose(fit.variance[1], plain.variance(returns[0], dense, params, 0), rtol=1e-3)
    roots = np.linalg.eigvalsh(np.sqrt(dense * dense.T))
    assert fit.spectral_radius.item() == pytest.approx(np.abs((0.3 - 0.4 * roots) / (1 - 0.5 * roots)).max(), rel=1e-2)
    assert fit.direct_effect.item() == pytest.approx(np.mean(1 / (1 - 0.5 * roots)), rel=1e-6)


@pytest.mark.parametrize("w", [weights.queen(15, 15), weights.rook(1, 225)], ids=["queen", "line"])
def test_traces_are_exact_where_every_location_has_its_own_probe(w):
    symmetric = np.sqrt(w.toarray() * w.toarray().T)
    roots, degrees = np.linalg.eigvalsh(symmetric).clip(-1, 1), np.arange(21)[:, None]
    chebyshev = np.cos(degrees * np.arccos(roots)).sum(axis=1)
    np.testing.assert_allclose(probing.chebyshev_traces(sparse.csr_array(symmetric), 256, 10), chebyshev, atol=1e-9)
    np.testing.assert_allclose(
        probing.power_traces(sparse.csr_array(w), 256, 20), (roots ** degrees[1:]).sum(axis=1), atol=1e-9
    )


def test_the_determinant_of_an_undirected_network_holds_near_a_unit_root():
    w = weights.rook(1, 900)
    roots, rho = np.linalg.eigvalsh(np.sqrt(w.toarray() * w.toarray().T)), np.array([-0.99, 0.99])
    found = log_determinant(sparse.csr_array(w), dense_limit=0)
    np.testing.assert_allclose(found(rho), np.log(1 - rho[:, None] * roots).sum(axis=1), rtol=1e-5)
