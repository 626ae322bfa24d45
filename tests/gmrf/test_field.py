"""The GMRF against dense algebra, on every back end and under every combination of conditions."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pyinla import Graph, PyINLAError, PyINLAWarning, gmrf
from pyinla.gmrf import GMRF
from pyinla.linalg import threads

SIZE = 24
RNG = np.random.default_rng(0)
MAP = Graph.from_matrix(linalg.block_diag(Graph.from_lattice(4, 5).adjacency.toarray(), 0, 1 - np.eye(3)))
PRIORS = {
    "proper": gmrf.rw2d(4, 6).matrix + 0.3 * sparse.eye_array(SIZE),
    "besag": 2.5 * gmrf.besag(MAP),
    "interaction": gmrf.kronecker(gmrf.rw1(4), gmrf.rw2(6)),
}
CENTRE, NODES, VALUES = RNG.normal(size=SIZE), np.array([7, 2]), np.array([1.5, -0.5])
HARD = np.vstack([np.arange(SIZE) < 20, np.eye(SIZE)[2] - np.eye(SIZE)[11]]), np.array([3.0, 0.4])
SOFT = np.vstack([RNG.normal(size=SIZE), np.eye(SIZE)[7] + np.eye(SIZE)[15]]), np.array([1.0, -2.0]), [0.5, 0.1]
STEPS = {
    "fixed": lambda field: field.condition(NODES, VALUES),
    "hard": lambda field: field.constrain(*HARD),
    "soft": lambda field: field.constrain(*SOFT),
}
COMBINATIONS = [steps for count in range(4) for steps in itertools.combinations(STEPS, count)]


def dense(Q):
    return getattr(Q, "matrix", Q).toarray()


class Dense:
    """The field in the coordinates of its affine subspace, with a pseudo-inverse for what is flat."""

    def __init__(self, Q, centre, steps):
        H, b, C, e = dense(Q), np.zeros(SIZE), np.zeros((1, SIZE)), np.zeros(1)
        if "fixed" in steps:
            C, e = np.vstack([C, np.eye(SIZE)[NODES]]), np.append(e, VALUES)
        if "hard" in steps:
            C, e = np.vstack([C, HARD[0]]), np.append(e, HARD[1])
        if "soft" in steps:
            weighted = SOFT[0].T / SOFT[2]
            H, b = H + weighted @ SOFT[0], weighted @ (SOFT[1] - SOFT[0] @ centre)
        basis, start = linalg.null_space(C), np.linalg.pinv(C) @ (e - C @ centre)
        values, vectors = np.linalg.eigh(basis.T @ H @ basis)
        self.flat, self.axes = basis @ vectors[:, values < 1e-10], basis @ vectors[:, values >= 1e-10]
        self.sd = values[values >= 1e-10] ** -0.5
        self.covariance = self.axes * self.sd**2 @ self.axes.T
        self.mean = centre + start + self.covariance @ (b - H @ start)

    def logpdf(self, x):
        return stats.norm.logpdf((x - self.mean) @ self.axes, scale=self.sd).sum(axis=-1)


def given(field, steps):
    for step in steps:
        field = STEPS[step](field)
    return field


def assert_matches(field, truth):
    np.testing.assert_allclose(field.mean, truth.mean, atol=1e-8)
    np.testing.assert_allclose(field.variances(), np.diag(truth.covariance), atol=1e-8)
    np.testing.assert_allclose(field.covariances(*np.indices((SIZE, SIZE))), truth.covariance, atol=1e-8)
    x = field.sample(3, rng=1) + truth.flat.sum(axis=1)
    np.testing.assert_allclose(field.logpdf(x), truth.logpdf(x), atol=1e-7)


@pytest.mark.parametrize("steps", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize("prior", PRIORS)
def test_against_dense_algebra(prior, steps, backend):
    field, truth = given(GMRF(PRIORS[prior], CENTRE, backend=backend), steps), Dense(PRIORS[prior], CENTRE, steps)
    assert_matches(field, truth)
    flat = field.null_space.toarray()
    assert len(flat) == truth.flat.shape[1]
    np.testing.assert_allclose(flat @ truth.flat @ truth.flat.T, flat, atol=1e-8)

    count = 2000
    gaps = field.sample(count, rng=2) - truth.mean
    np.testing.assert_allclose(gaps @ truth.axes @ truth.axes.T, gaps, atol=1e-8)
    white = gaps @ truth.axes / truth.sd
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white.T @ white / count - np.eye(white.shape[1])).max() < 6 / np.sqrt(count)


@pytest.mark.parametrize("steps", list(itertools.permutations(STEPS)), ids="+".join)
def test_the_order_of_conditions_does_not_matter_nor_does_repeating_exact_ones(steps):
    field = given(GMRF(PRIORS["interaction"], CENTRE), [*steps, "hard", "fixed"])
    assert_matches(field, Dense(PRIORS["interaction"], CENTRE, steps))


@pytest.mark.parametrize("steps", [(), tuple(STEPS)])
@pytest.mark.parametrize("prior", ["proper", "interaction"])
def test_canonical_form(prior, steps, backend):
    Q = dense(PRIORS[prior])
    field = given(GMRF(PRIORS[prior], b=Q @ CENTRE, backend=backend), steps)
    assert_matches(field, Dense(PRIORS[prior], np.linalg.pinv(Q, 1e-10) @ Q @ CENTRE, steps))


def test_b_may_lean_on_a_null_direction_only_once_that_is_removed():
    field = GMRF(gmrf.rw1(3), b=[0, 0, 1])
    with pytest.raises(PyINLAError, match="not orthogonal"):
        field.sample()
    np.testing.assert_allclose(field.condition(0, 5).mean, [5, 6, 7])


def test_densities_follow_the_rules_of_probability():
    field, covariance = GMRF(PRIORS["proper"], CENTRE), np.linalg.inv(dense(PRIORS["proper"]))
    A, e = HARD
    x = field.constrain(A, e).sample(rng=0)[0]
    assert field.logpdf(x) == pytest.approx(stats.multivariate_normal(CENTRE, covariance).logpdf(x))
    margin = stats.multivariate_normal(A @ CENTRE, A @ covariance @ A.T).logpdf(e) + np.linalg.slogdet(A @ A.T)[1] / 2
    assert field.constrain(7 * A, 7 * e).logpdf(x) == pytest.approx(field.logpdf(x) - margin)
    assert field.constrain(A, e).logpdf(x + 1e-5) == field.condition(NODES, VALUES).logpdf(x) == -np.inf


@pytest.mark.parametrize(
    "noise", [0.3, 1e-13, 1e9, [0.0, 2.0], [[1.0, 0.6], [0.6, 0.5]], sparse.diags_array([0.2, 0.0])], ids=repr
)
def test_every_form_of_noise_matches_kriging(noise, backend):
    (A, e, _), covariance = SOFT, np.linalg.inv(dense(PRIORS["proper"]))
    field = GMRF(PRIORS["proper"], backend=backend).constrain(A, e, noise)
    noise = noise.toarray() if sparse.issparse(noise) else noise if np.ndim(noise) == 2 else np.eye(2) * noise
    gain = np.linalg.solve(A @ covariance @ A.T + noise, A @ covariance).T
    np.testing.assert_allclose(field.mean, gain @ e, atol=1e-10)
    np.testing.assert_allclose(field.variances(), np.diag(covariance - gain @ A @ covariance), atol=1e-10)


def test_a_dense_noisy_row_leaves_the_factor_sparse(backend):
    size = 3000
    field = GMRF(gmrf.iid(size), backend=backend).constrain(np.ones(size), 6.0, noise=size)
    np.testing.assert_allclose(field.mean, 3 / size)
    np.testing.assert_allclose(field.variances(), 1 - 0.5 / size)
    assert field._reduced.system.analysis.layout.stored < 20 * size


def test_many_fixed_nodes_on_many_components():
    pairs = 20_000
    field = GMRF(gmrf.kronecker(gmrf.iid(pairs), gmrf.rw1(2))).condition(np.arange(2, 2 * pairs, 2), 3.0)
    np.testing.assert_allclose(field.variances(), np.append([0.25, 0.25], np.tile([0, 1], pairs - 1)), atol=1e-12)
    np.testing.assert_allclose(field.mean, np.append([0, 0], np.full(2 * pairs - 2, 3)), atol=1e-12)


def test_a_random_walk_between_two_values_is_a_brownian_bridge(backend, monkeypatch):
    monkeypatch.setattr("pyinla.gmrf.reduced._BATCH_ENTRIES", 200)
    t = np.linspace(0, 1, 40) ** 2
    bridge = GMRF(gmrf.rw1(t), backend=backend).condition((t == 0) | (t == 1), [1, 3])
    np.testing.assert_allclose(bridge.mean, 1 + 2 * t)
    covariance = np.minimum.outer(t, t) - np.outer(t, t)
    np.testing.assert_allclose(bridge.covariances(np.arange(40)[:, None], np.arange(40)), covariance, atol=1e-12)
    np.testing.assert_allclose(bridge.covariances(9, np.arange(40)), covariance[9], atol=1e-12)
    assert bridge.covariances(3, 30) == pytest.approx(covariance[3, 30])


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1, 1e9, 1e12])
def test_a_known_slope_counts_in_any_unit_of_time(unit):
    t = unit * np.arange(5.0)
    field = GMRF(gmrf.crw2(t))
    for known in field.condition([0, 5], [0, 1]), field.constrain(np.eye(10)[[0, 5]], [0, 1]):
        assert known.null_space.shape[0] == 0
        np.testing.assert_allclose(known.mean[1:5], t[1:])
        np.testing.assert_allclose(known.variances()[1:5], t[1:] ** 3 / 3)
    sloping = field.condition(5, 1)
    assert sloping.null_space.shape[0] == 1
    np.testing.assert_allclose(sloping.mean[:5] / unit, np.arange(-2, 3), atol=1e-9)


def test_constraints_may_determine_everything(backend):
    field = GMRF(gmrf.rw1(2), backend=backend).constrain([[1, 1], [1, -1]], [3, 1])
    np.testing.assert_allclose(field.sample(2, rng=0), [[2, 1]] * 2, atol=1e-7)
    assert field.logpdf([2, 1]) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "reused", "steps"),
    [
        (PRIORS["proper"], PRIORS["proper"] + sparse.diags_array(np.arange(SIZE) / 9), True, ()),
        (PRIORS["proper"], 2 * sparse.eye_array(SIZE), True, STEPS),
        (2 * sparse.eye_array(SIZE), PRIORS["proper"], False, ()),
        (PRIORS["besag"], np.float64(3) * PRIORS["besag"].scaled(), True, STEPS),
        (PRIORS["interaction"], PRIORS["besag"], False, ["hard"]),
    ],
)
def test_new_values_on_the_old_analysis(old, new, reused, steps, backend):
    first = given(GMRF(old, CENTRE, backend=backend), steps)
    second = first.replace(new)
    assert (second._reduced.system is first._reduced.system) == reused
    assert_matches(second, Dense(new, CENTRE, steps))
    moved = first.replace(mean=-CENTRE)
    assert moved._reduced is first._reduced
    assert_matches(moved, Dense(old, -CENTRE, steps))
    np.testing.assert_allclose(first.mean, Dense(old, CENTRE, steps).mean, atol=1e-8)


def test_a_field_keeps_to_itself_and_pickles(backend):
    Q, centre = PRIORS["proper"].copy(), CENTRE.copy()
    field = given(GMRF(Q, centre, backend=backend), STEPS)
    Q.data[:], centre[:] = 0, 0
    field.mean[:], field.variances()[:] = 0, 0
    draws = field.sample(5, rng=3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(field)).sample(5, np.random.default_rng(3)), draws)
    assert_matches(field, Dense(PRIORS["proper"], CENTRE, STEPS))
    assert field.sample(0).shape == (0, SIZE)


def test_large_fields_use_threads_unless_the_caller_has_chosen(monkeypatch):
    opened, use_threads, structure = [], threads.use_threads, gmrf.rw2d(50, 50)
    monkeypatch.setattr(threads, "use_threads", lambda: opened.append(1) or use_threads(2))
    with use_threads(1):
        alone = GMRF(structure).variances()
    GMRF(PRIORS["proper"]).variances()
    assert not opened
    np.testing.assert_allclose(GMRF(structure).variances(), alone, rtol=1e-8)
    assert opened


@pytest.mark.parametrize("scale", [0.1, 7e8])
@pytest.mark.parametrize("structure", [gmrf.rw2(50), gmrf.besag(Graph.from_lattice(9, 9))], ids=repr)
def test_a_singular_matrix_is_refused_however_it_rounds(structure, scale, backend):
    Q = scale * structure.matrix
    with pytest.raises(PyINLAError, match=r"gmrf\.generic"):
        GMRF(Q, backend=backend)
    held = GMRF(Q + sparse.eye_array(structure.size), backend=backend).constrain(structure.null_space, 0)
    with pytest.raises(PyINLAError, match=r"gmrf\.generic"):
        held.replace(Q)
    np.testing.assert_allclose(GMRF(gmrf.generic(Q), backend=backend).variances(), structure.variances / scale)


def test_a_nearly_singular_structure_warns_and_a_hopeless_one_is_refused():
    with pytest.raises(PyINLAError, match="singular up to rounding"):
        GMRF(gmrf.rw2(30_000)).sample()
    with pytest.warns(PyINLAWarning, match="nearly singular"):
        GMRF(gmrf.rw2(10_000)).sample()


FIELD = GMRF(np.eye(3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GMRF([[1, 1], [0, 1]]), "symmetric"),
        (lambda: GMRF([[1e12, 0, 0], [0, 1, 0.9], [0, 0, 1]]), r"symmetric, but \[1, 2\]"),
        (lambda: FIELD.condition([[0], [1, 2]], 0), "nodes must hold"),
        (lambda: FIELD.constrain(np.eye(3), 0, noise=[[1], [1, 2]]), "noise must hold"),
        (lambda: GMRF([[1, 2], [2, 1]]), "not positive definite.*row 1"),
        (lambda: GMRF(np.diag([1, 0, 1])), "not positive definite.*row 1"),
        (lambda: GMRF(np.ones((2, 3))), "square"),
        (lambda: GMRF(np.eye(2) * 1j), "matrix of numbers"),
        (lambda: GMRF(MAP), "matrix of numbers"),
        (lambda: GMRF(np.eye(2), backend="bands"), "Did you mean 'band'"),
        (lambda: GMRF(np.eye(2), mean=0, b=0), "not both"),
        (lambda: GMRF(np.eye(2), mean=[1, 2, 3]), "length 2"),
        (lambda: GMRF(np.eye(2), b=[1, np.nan]), r"nan at \[1\]"),
        (lambda: GMRF(-1 * gmrf.iid(2)), "positive"),
        (lambda: FIELD.sample(1.5), "whole number"),
        (lambda: FIELD.sample(1, "seed"), "rng"),
        (lambda: FIELD.logpdf(np.zeros((3, 2))), "length 3"),
        (lambda: FIELD.covariances([0, 1], [0, 1, 2]), "broadcast"),
        (lambda: FIELD.condition([3, -1], 0), "0 to 2, but has 3, -1"),
        (lambda: FIELD.condition([0.5], 0), "integer positions"),
        (lambda: FIELD.condition([True, False], 0), "mask of length 3"),
        (lambda: FIELD.condition([0, 1], [1]), "length 2"),
        (lambda: FIELD.condition([0, 1], np.ma.array([1, 2], mask=[0, 1])), "finite"),
        (lambda: FIELD.condition([0, 0], [1, 2]), "different values"),
        (lambda: FIELD.condition(1, 0).condition(1, 1), "different values"),
        (lambda: FIELD.condition([0, 1, 2], 0), "Every node"),
        (lambda: FIELD.condition(1, 0).constrain([0, 1, 0], 1), "contradict"),
        (lambda: FIELD.constrain([1, 1, 0], 1).condition([0, 1], 1), "contradict"),
        (lambda: FIELD.constrain([[1, 1, 1], [2, 2, 2]], [1, 1]), "contradict"),
        (lambda: FIELD.constrain([1, 1], 0), "each of the 3 nodes"),
        (lambda: FIELD.constrain([0, 0, 0], 0), "all zero"),
        (lambda: FIELD.constrain(np.eye(3), 0, noise=-1), "negative"),
        (lambda: FIELD.constrain(np.eye(3), 0, noise=np.eye(2)), "3 rows"),
        (lambda: FIELD.constrain(np.eye(3), 0, noise=np.ones((3, 3))), "positive definite"),
        (lambda: FIELD.replace(np.eye(2)), "3 nodes"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(PyINLAError, match=message):
        make()
