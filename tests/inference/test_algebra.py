"""The emulator's shortcuts, against the plain algebra that they stand for."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from mfabc_hpc.inference.samplers.mixture import cuts_of
from mfabc_hpc.inference.synthetic.normals import Correlations, Discrepancy, Normals
from mfabc_hpc.inference.synthetic.quantiles import Quantiles
from mfabc_hpc.inference.synthetic.regression import Features, fit_means, polynomial


def test_a_polynomial_has_each_product_once_in_order_of_degree():
    point = [2.0, 3.0, 5.0, 7.0]
    products = [np.prod(own) for d in range(4) for own in combinations_with_replacement(point, d)]
    assert polynomial(np.array([point]), 3)[0].tolist() == products


def test_nested_mean_functions_are_each_a_least_squares_fit():
    random = np.random.default_rng(1)
    points, expected, targets = (random.standard_normal((200, size)) for size in (3, 2, 2))
    features = Features(points, expected)
    for degree, fitted in enumerate(fit_means(features, targets, [0, 1, 2], component_count=2)):
        terms = np.column_stack([expected, polynomial(points, degree)])
        hat = terms @ np.linalg.pinv(terms)
        mean, leverage = fitted.function.predict(features)
        assert mean == pytest.approx(hat @ targets, abs=1e-4)
        assert fitted.errors == pytest.approx(targets - mean)
        assert leverage == pytest.approx(hat.diagonal(), abs=1e-5)
        assert fitted.leverage == pytest.approx(leverage)


@pytest.mark.parametrize("has_discrepancy", [False, True])
def test_the_density_is_the_multivariate_normal(has_discrepancy):
    random, sizes = np.random.default_rng(2), (3, 2, 3)
    blocks, batches = (slice(0, 3), slice(3, 5), slice(5, 8)), np.repeat([0, 1, 2], sizes)
    matrix = block_diag(*(np.corrcoef(random.standard_normal((size, 9))) for size in sizes))
    (mean, sd), measured = random.uniform(0.5, 2, (2, 4, 8)), random.random(8)
    added = Discrepancy(random.random((8, 4)), *random.normal(size=(2, 8, 2, 4)), batches % 2)
    normals = Normals(mean, sd, Correlations(matrix, blocks), added if has_discrepancy else None)
    columns = [normals.whitened(mean + unit) for unit in np.eye(8)]
    for row, found in enumerate(normals.log_density(measured)):
        covariance = matrix * np.outer(sd[row], sd[row])
        if has_discrepancy:
            covariance += np.diag(added.own_sd[:, row] ** 2)
            for loadings, owners in (added.of_batches, batches), (added.of_replicates, batches % 2):
                own = loadings[..., row]
                covariance += own @ own.T * (owners[:, None] == owners)
        assert found == pytest.approx(multivariate_normal(mean[row], covariance).logpdf(measured))
        whitening = np.array(columns)[:, row].T
        assert whitening @ covariance @ whitening.T == pytest.approx(np.eye(8), abs=1e-9)


@pytest.mark.parametrize("zero_share", [0, 0.4])
def test_smoothed_quantiles_and_their_errors_are_those_of_the_definition(zero_share):
    random, n = np.random.default_rng(4), 400
    cells = np.sort((1 + random.poisson(6, (3000, n))) * (random.random((3000, n)) > zero_share))
    quantiles = Quantiles.at_edges(cells[0], np.array([0.5, 4.5, 6.5, 9.5][zero_share == 0 :]))
    found = quantiles.of(cells.astype(float))
    others, places = cells[0][cells[0] > 0], (np.arange(10**5) + 0.5) / 10**5
    knots = [0, *quantiles.levels, 1]
    for level in range(3):
        triangle = np.interp(places, knots[level : level + 3], [0, 1, 0])
        average = np.average(others[(places * len(others)).astype(int)], weights=triangle)
        assert found[0, level - 3] == pytest.approx(average, rel=1e-4)
    if zero_share:
        assert found[:, 0].mean() == pytest.approx(-np.log(zero_share), abs=0.01)
    assert quantiles.standard_errors(cells[0]) == pytest.approx(found.std(axis=0), rel=0.25)


def test_a_cut_parts_two_modes_and_gains_what_two_normals_do():
    points = np.random.default_rng(3).standard_normal((300, 2))
    points[:100, 0] += 20
    cut = cuts_of(points, np.ones(2), np.zeros(2), fewest=20)[0]
    sides = cut.is_above(points)
    assert sides.tolist() == [sides[0]] * 100 + [not sides[0]] * 200

    def fit(own):
        law = multivariate_normal(own.mean(axis=0), np.cov(own.T, bias=True))
        return law.logpdf(own).sum() + len(own) * np.log(len(own) / len(points))

    assert cut.gain == pytest.approx(fit(points[:100]) + fit(points[100:]) - fit(points))
