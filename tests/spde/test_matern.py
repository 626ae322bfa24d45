import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special
from scipy.sparse.linalg import spsolve

from pyinla import PyINLAError, PyINLAWarning, components, spde

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
PRIORS = {"prior_range": (0.3, 0.1), "prior_sigma": (2, 0.05)}


def covariance(model, reach, sigma, origin, points):
    projector = model.mesh.project
    return projector(points) @ spsolve(model.precision(reach, sigma), projector([origin]).toarray()[0])


def matern(distance, reach, nu):
    scaled = np.maximum(np.sqrt(8 * nu) * distance / reach, 1e-10)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


@pytest.fixture(scope="module")
def mesh():
    return spde.mesh_2d(boundary=SQUARE, max_edge=0.2)


@pytest.fixture(params=["plane", "rough plane", "barrier", "sphere", "line", "rough line"])
def model(request, mesh):
    if request.param == "barrier":
        return spde.barrier_pcmatern(mesh, mesh.triangles_in(SQUARE * [0.4, 0.7]), **PRIORS)
    if request.param == "rough plane":
        return spde.pcmatern(mesh, alpha=1, **PRIORS)
    if "line" in request.param:
        return spde.pcmatern(spde.mesh_1d(np.linspace(0, 1, 20) ** 2), alpha=1 + (request.param == "line"), **PRIORS)
    return spde.pcmatern(mesh if request.param == "plane" else spde.mesh_sphere(max_edge=0.8), **PRIORS)


def test_the_covariance_approaches_the_matern_function_in_the_plane():
    distance = np.linspace(0, 1.2, 13)
    points, errors = distance[:, None] * [0.8, 0.6], []
    for edge in 0.4, 0.2, 0.07:
        mesh = spde.mesh_2d([[0, 0]], boundary=SQUARE * 1.6 - 0.5, max_edge=(edge, 4 * edge), offset=2)
        found = covariance(spde.pcmatern(mesh, **PRIORS), 1, 3, [0, 0], points)
        errors.append(np.abs(found / 9 - matern(distance, 1, 1)).max())
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < min(0.025, errors[0] / 4)


@pytest.mark.parametrize("unit", [1, 1000])
def test_without_smoothness_the_covariance_is_a_bessel_function_in_any_unit(unit):
    distance = np.linspace(0.3, 1.2, 7)
    mesh = spde.mesh_2d([[0, 0]], boundary=SQUARE * 1.6 - 0.5, max_edge=(0.07, 0.3), offset=2)
    model = spde.pcmatern(
        spde.Mesh(mesh.vertices * unit, mesh.triangles), alpha=1, prior_range=(unit, 0.5), prior_sigma=(2, 0.05)
    )
    found = covariance(model, unit, 3, [0, 0], unit * distance[:, None] * [0.8, 0.6])
    assert_allclose(found, 9 * special.k0(2 * distance), rtol=0.02)


@pytest.mark.parametrize("alpha", [1, 2])
def test_the_covariance_on_a_line(alpha):
    distance = np.linspace(0, 3, 13)
    model = spde.pcmatern(spde.mesh_1d([-8, 0, 8], max_edge=0.01), alpha=alpha, **PRIORS)
    assert_allclose(covariance(model, 2, 0.5, 0, distance), 0.25 * matern(distance, 2, alpha - 0.5), atol=2e-5)


def test_the_variance_on_the_sphere_approaches_its_series():
    reach, degree = 2.5, np.arange(100_000.0)  # in radii; the variance is then a third above the plane's
    kappa_squared = 8 / reach**2
    exact = kappa_squared * np.sum((2 * degree + 1) / (kappa_squared + degree * (degree + 1)) ** 2)
    errors = []
    for edge in 0.4, 0.2, 0.1:
        mesh = spde.mesh_sphere(max_edge=edge * 50, radius=50)
        model, vertex = spde.pcmatern(mesh, prior_range=(50, 0.5), prior_sigma=(1, 0.5)), mesh.vertices[len(mesh) // 3]
        errors.append(abs(covariance(model, reach * 50, 1, vertex, [vertex])[0] / exact - 1))
    assert (np.diff(errors) < 0).all() and errors[-1] < 0.02


def test_a_barrier_blocks_correlation_and_leaves_open_water_alone():
    land = SQUARE * [0.3, 3] + [-0.15, -1.5]
    mesh = spde.mesh_2d(boundary=[SQUARE * [5, 4] - [1.5, 2], land], max_edge=(0.15, 0.6), offset=1)
    model = spde.barrier_pcmatern(mesh, mesh.triangles_in(land), range_fraction=0.1, **PRIORS)
    across, same_side = covariance(model, 1, 1, [0.3, 0], [[-0.3, 0], [0.9, 0]])
    assert abs(across) < 0.01 and same_side > matern(0.6, 1, 1)
    distance = np.array([0, 0.3, 0.6])
    found = covariance(model, 1, 2, [2, 0], np.c_[2 + 0 * distance, distance])
    assert_allclose(found / 4, matern(distance, 1, 1), atol=0.05)


@pytest.mark.parametrize("constr", [False, True])
def test_determinant_and_derivatives_against_dense_algebra(model, constr):
    field = pickle.loads(pickle.dumps(components.create(model, None, name="u", constr=constr)))
    basis = linalg.null_space(np.ones((1, field.size))) if constr else np.eye(field.size)

    def dense(theta):
        return np.linalg.slogdet(basis.T @ field.matrix(theta).toarray() @ basis)[1]

    theta, steps = np.array([-0.4, 0.3]), 1e-4 * np.eye(2)
    value, gradient = field.log_determinant(theta)
    assert value == pytest.approx(dense(theta))
    assert_allclose(gradient, [(dense(theta + h) - dense(theta - h)) / 2e-4 for h in steps], rtol=1e-5)
    slopes = np.array([(field.values(theta + h) - field.values(theta - h)) / 2e-4 for h in steps])
    assert_allclose(field.jacobian(theta), slopes, atol=1e-6 * np.abs(slopes).max())
    assert pickle.loads(pickle.dumps(field)).log_determinant(theta)[0] == value


def test_the_priors_have_the_stated_tails(model):
    reach, sigma = model.component(None, name="u").hyper
    assert integrate.quad(lambda t: np.exp(reach.prior.log_density(t)), -20, np.log(0.3))[0] == pytest.approx(0.1)
    assert integrate.quad(lambda t: np.exp(sigma.prior.log_density(t)), np.log(2), 9)[0] == pytest.approx(0.05)


def test_a_range_prior_for_another_dimension_is_warned_of():
    model = spde.pcmatern(spde.mesh_1d([0, 0.5, 1]), **PRIORS)
    components.create(model, None, name="u", hyper={"range": {"param": [0.3, 0.1, 1]}})
    with pytest.warns(PyINLAWarning, match="for dimension 2, but the mesh has dimension 1"):
        components.create(model, None, name="u", hyper={"range": {"param": [0.3, 0.1]}})


@pytest.mark.parametrize("nothing", [None, np.nan])
def test_no_probability_fixes_a_parameter(mesh, nothing):
    model = spde.pcmatern(mesh, prior_range=(0.4, nothing), prior_sigma=(1, 0.1))
    reach, sigma = model.component(None, name="u").hyper
    assert (reach.fixed, sigma.fixed, reach.default) == (True, False, np.log(0.4))
    freed = components.create(model, None, name="u", hyper={"range": {"fixed": False}}).hyper[0]
    assert (freed.fixed, freed.prior.alpha) == (False, 0.5)


def test_groups_and_replicates_repeat_the_field_and_its_review(mesh):
    model, points = spde.pcmatern(mesh, **PRIORS), np.array([[0.1, 0.2], [0.9, 0.5], [0.4, 0.4]])
    repeats = {"group": pd.Series([1, 2, 2]), "replicate": pd.Series(["a", "a", "b"])}
    field = components.create(model, points, name="u", control_group={"model": "ar1"}, **repeats)
    theta = np.log([{"range": 0.5, "sigma": 2, "rho": 1.6 / 0.4}.get(hyper.key, 1) for hyper in field.hyper])
    design, single = field.project(points, **repeats).toarray(), mesh.project(points).toarray()
    space = single @ np.linalg.solve(model.precision(0.5, 2).toarray(), single.T)
    found = design @ np.linalg.solve(field.matrix(theta).toarray(), design.T)
    assert_allclose(found, space * [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], atol=1e-10)
    assert field.review(theta) == []
    held = components.create(model, points, name="u", constr=True, **repeats)
    assert "range of f(u) is about 0.05" in held.review(np.full(len(held.hyper), np.log(0.05)))[0]


def test_edges_too_short_for_floating_point_are_warned_of():
    coarse, fine = (
        spde.pcmatern(spde.mesh_1d([0, 1], max_edge=edge), **PRIORS).component(None, name="u") for edge in (1e-3, 5e-5)
    )
    assert coarse.review(np.zeros(2)) == []
    assert "rounding" in fine.review(np.zeros(2))[0]


@pytest.mark.parametrize("reach", [300, 0.0003])
def test_a_range_prior_in_other_units_is_warned_of(mesh, reach):
    with pytest.warns(PyINLAWarning, match="same units"):
        spde.pcmatern(mesh, prior_range=(reach, 0.5), prior_sigma=(1, 0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 1.5}, "1 or 2"),
        ({"prior_range": 0.3}, r"\(value, probability\)"),
        ({"prior_range": (0.3, [0.1, 0.2])}, "probability in prior_range"),
        ({"prior_range": (-1, 0.5)}, "positive"),
        ({"prior_sigma": (0.01, 10)}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(mesh, change, message):
    with pytest.raises(PyINLAError, match=message):
        spde.pcmatern(mesh, **PRIORS | change)


def test_barrier_triangles_by_number_or_flag(mesh):
    flags = mesh.triangles_in(SQUARE / 2)
    assert (spde.barrier_pcmatern(mesh, np.flatnonzero(flags), **PRIORS).barrier == flags).all()
    for bad, message in (
        (flags * 1, "flag"),
        ([-1], "holds -1"),
        (flags & False, "no triangle"),
        (SQUARE, "triangles_in"),
        ([SQUARE, SQUARE[:3] / 2], "triangles_in"),
    ):
        with pytest.raises(PyINLAError, match=message):
            spde.barrier_pcmatern(mesh, bad, **PRIORS)
