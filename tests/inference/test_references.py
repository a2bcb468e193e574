"""Agreement with statsmodels, ppi_py, and naive rewrites of the formulas."""

import numpy as np
import ppi_py
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import fsolve
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import dippi_llm as dl
from tests.support.worlds import assert_same, hide, world

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

DATA, Q = world()
N = 200
X = sm.add_constant(DATA["x"]).to_numpy()


@pytest.mark.parametrize(
    ("outcome", "family", "model"),
    [("y", "linear", smf.ols), ("yes", "logistic", smf.logit), ("count", "poisson", smf.poisson)],
)
def test_classical_is_the_hc1_sandwich(outcome, family, model):
    formula = f"{outcome} ~ group + x"
    ours = dl.infer(formula, hide(DATA, outcome), Q, family=family, method="classical")
    theirs = model(formula, DATA[:N]).fit(cov_type="HC0", disp=False)
    assert list(ours.params.index) == list(theirs.params.index)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params() * N / (N - 4), rtol=1e-6)


def test_classical_multinomial_and_its_reference_class():
    def fit(**options):
        return dl.infer(
            "kind ~ x", hide(DATA, "kind"), Q, family="multinomial", **options
        ).classical

    theirs = sm.MNLogit(DATA["kind"][:N].astype("category").cat.codes, X[:N])
    theirs = theirs.fit(cov_type="HC0", disp=False)
    ours = fit()
    np.testing.assert_allclose(ours.params, theirs.params.to_numpy().T.ravel(), rtol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse.to_numpy().T.ravel() * (N / (N - 2)) ** 0.5)
    switched, difference = fit(reference="mid"), ours.contrast("right:x - mid:x")
    assert switched.params["right:x"] == pytest.approx(difference.params.iloc[0])
    assert switched.bse["right:x"] == pytest.approx(difference.bse.iloc[0])


def test_shares_are_proportions_that_add_up():
    result = dl.infer("kind ~ 1", hide(DATA, "kind"), Q, family="shares")
    shares = DATA["kind"][:N].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(result.classical.params[shares.index], shares)
    np.testing.assert_allclose(result.classical.bse, np.sqrt(shares * (1 - shares) / (N - 1)))
    assert result.params.sum() == pytest.approx(1)


@pytest.mark.parametrize("level", [0.25, 0.5, 0.9])
def test_quantile_regression_is_near_statsmodels(level):
    family = dl.Quantile(level)
    ours = dl.infer("y ~ x", DATA, None, family=family, method="classical")
    theirs = smf.quantreg("y ~ x", DATA).fit(level)
    assert (abs(ours.params - theirs.params) < 0.5 * theirs.bse).all()
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.2)


def test_a_quantile_of_tied_labels_is_a_label():
    result = dl.infer("stars ~ 1", hide(DATA, "stars"), Q, family=dl.Quantile(0.5))
    assert result.params.tolist() == [DATA["stars"].median()]
    assert result.conf_int().to_numpy().tolist() == [[2, 4]]
    with pytest.raises(ValueError, match="heavily tied"):
        dl.infer("stars ~ x", hide(DATA, "stars"), Q, family=dl.Quantile(0.5))


def test_ppi_mean_matches_ppi_py():
    y, guess = DATA["y"][:N].to_numpy(), Q.mean()
    for method, power in [("ppi++", None), ("ppi", 1)]:
        ours = dl.infer("y ~ 1", hide(DATA), Q, method=method)
        low, high = np.ravel(ppi_py.ppi_mean_ci(y, guess[:N], guess[N:], alpha=0.05, lam=power))
        assert ours.params.iloc[0] == pytest.approx((low + high) / 2, abs=1e-10)
        # For a mean, ppi_py divides variances by n where we divide by n - 1.
        assert np.ptp(ours.conf_int().to_numpy()) == pytest.approx(high - low, rel=1 / N / 2)


@pytest.mark.parametrize("features", ["mean", "mode"])
def test_ppi_regression_matches_ppi_py(features):
    guess = Q.features(features)[:, 0]
    ours = dl.infer("y ~ x", hide(DATA), Q, method="ppi++", features=features)
    given = X[:N], DATA["y"][:N].to_numpy(), guess[:N], X[N:], guess[N:]
    np.testing.assert_allclose(ours.conf_int().T, ppi_py.ppi_ols_ci(*given, alpha=0.05), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_ppi_logistic_matches_ppi_py():
    guess = expit(2 * (Q.mean() - 3.4))
    q = dl.Distributions.from_probabilities(np.column_stack([1 - guess, guess]), [0, 1])
    ours = dl.infer("yes ~ x", hide(DATA, "yes"), q, family="logistic", method="ppi++")
    given = X[:N], DATA["yes"][:N].to_numpy(), guess[:N], X[N:], guess[N:]
    theirs = ppi_py.ppi_logistic_ci(*given, alpha=0.05)
    np.testing.assert_allclose(ours.conf_int().T, theirs, atol=1e-3)


def test_multinomial_ppi_on_two_classes_is_logistic_ppi():
    guess = expit(2 * (Q.mean() - 3.4))
    q = dl.Distributions.from_probabilities(np.column_stack([guess, 1 - guess]), [1, 0])
    fits = [
        dl.infer("yes ~ x", hide(DATA, "yes"), q, family=family, method="ppi++")
        for family in ("logistic", "multinomial")
    ]
    assert_same(*fits)


def algorithm_1(y, phi, folds, link, slope):
    """The paper's steps, line by line."""
    n, big_n = len(y), len(X) - len(y)
    inputs = np.column_stack([X[:, 1:], phi])

    def u(theta, rows, labels):
        return X[rows] * (labels - link(X[rows] @ theta))[:, None]

    def root(rows, shift):
        return fsolve(lambda t: u(t, rows, y[rows]).mean(0) + shift, [0.0, 0.0], xtol=1e-13)

    theta, parts = 0, []
    for k in range(3):
        own, pilot_rows, train = (np.flatnonzero(folds == (k + j) % 3) for j in range(3))
        pilot = root(pilot_rows, 0)
        mu = u(pilot, slice(None), LinearRegression().fit(inputs[train], y[train]).predict(inputs))
        joint = np.cov(u(pilot, own, y[own]).T, mu[own].T)
        h = mu @ (joint[:2, 2:] @ np.linalg.inv(joint[2:, 2:])).T / (1 + n / big_n)
        theta = theta + len(own) / n * root(own, h[n:].mean(0) - h[own].mean(0))
        parts.append((len(own) / n, own, h))
    middle = sum(w * np.cov((u(theta, own, y[own]) - h[own]).T) for w, own, h in parts)
    middle += n / big_n * np.cov(sum(w * h[n:] for w, _, h in parts).T)
    bread = np.linalg.inv(X[:n].T * slope(X[:n] @ theta) @ X[:n] / n)
    return theta, bread @ middle @ bread / n


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("method", "features", "phi"),
    [("dippi-3fold", "probabilities", Q.probabilities[:, :-1]), ("reppi", "auto", Q.mean())],
)
@pytest.mark.parametrize(
    ("outcome", "family", "link", "slope"),
    [
        ("y", "linear", lambda eta: eta, np.ones_like),
        ("yes", "logistic", expit, lambda eta: expit(eta) * expit(-eta)),
    ],
)
def test_threefold_is_algorithm_1(method, features, phi, outcome, family, link, slope):
    folds = np.random.default_rng(3).integers(3, size=N)
    options = {"method": method, "features": features, "folds": folds, "family": family}
    ours = dl.infer(f"{outcome} ~ x", hide(DATA, outcome), Q, learner=LinearRegression(), **options)
    theta, cov = algorithm_1(DATA[outcome][:N].to_numpy(), phi, folds, link, slope)
    np.testing.assert_allclose(ours.params, theta, rtol=1e-8)
    np.testing.assert_allclose(ours.cov_params(), cov, rtol=1e-8)
    np.testing.assert_allclose(ours.conf_int()[1], theta + 1.959963985 * np.diag(cov) ** 0.5)


def linear_score(theta, x, y):
    return x * (y - x @ theta)[:, None]


def linear_jacobian(theta, x, y):
    return -x[:, :, None] * x[:, None, :]


@pytest.mark.parametrize("jacobian", [None, linear_jacobian])
@pytest.mark.parametrize("by", [None, "group"])
def test_own_equation_reproduces_the_linear_family(jacobian, by):
    own = dl.infer(
        "y ~ x", hide(DATA), Q, family=dl.EstimatingEquation(linear_score, jacobian), by=by
    )
    built_in = dl.infer("y ~ x", hide(DATA), Q, by=by)
    assert list(own.params.index) == list(built_in.params.index)
    assert_same(own, built_in, rtol=1e-6)


def test_own_equation_that_is_not_linear_in_y():
    def moments(theta, x, y):
        return np.column_stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]])

    family = dl.EstimatingEquation(moments, names=["mean", "variance"])
    result = dl.infer("y ~ 1", hide(DATA), Q, family=family)
    labels = DATA["y"][:N]
    np.testing.assert_allclose(result.classical.params, [labels.mean(), labels.var(ddof=0)])
    assert abs(result.params["variance"] - 1.5) < 2.5 * result.bse["variance"]
    assert result.effective_n["variance"] > 1.2 * N


def test_a_wrong_jacobian_or_shape_is_refused():
    doubled = dl.EstimatingEquation(linear_score, lambda *given: 2 * linear_jacobian(*given))
    with pytest.raises(ValueError, match="not the derivative"):
        dl.infer("y ~ x", hide(DATA), Q, family=doubled)
    with pytest.raises(ValueError, match="returned shape"):
        dl.infer("y ~ x", hide(DATA), Q, family=dl.EstimatingEquation(lambda t, x, y: y - x @ t))
