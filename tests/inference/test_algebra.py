"""The emulator's shortcuts, against the plain algebra that they stand for."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from mfabc_hpc.inference.samplers.mixture import cuts_of
from mfabc_hpc.inference.synthetic.normals import Correlations, Errors, Normals
from mfabc_hpc.inference.synthetic.regression import Features, fit_trends, polynomial


def test_a_polynomial_has_each_product_once_in_order_of_degree():
    point = [2.0, 3.0, 5.0, 7.0]
    products = [np.prod(own) for d in range(4) for own in combinations_with_replacement(point, d)]
    assert polynomial(np.array([point]), 3)[0].tolist() == products


def test_nested_trends_are_each_a_least_squares_fit():
    random = np.random.default_rng(1)
    points, guide, targets = (random.standard_normal((200, size)) for size in (3, 2, 2))
    features = Features(points, guide)
    for degree, fitted in enumerate(fit_trends(features, targets, [0, 1, 2], summary_count=2)):
        terms = np.column_stack([guide, polynomial(points, degree)])
        hat = terms @ np.linalg.pinv(terms)
        mean, leverage = fitted.trend.predict(features)
        assert mean == pytest.approx(hat @ targets, abs=1e-4)
        assert fitted.errors == pytest.approx(targets - mean)
        assert leverage == pytest.approx(hat.diagonal(), abs=1e-5)
        assert fitted.leverage == pytest.approx(leverage)


@pytest.mark.parametrize("has_discrepancy", [False, True])
def test_the_density_is_the_multivariate_normal(has_discrepancy):
    random = np.random.default_rng(2)
    matrix = block_diag(*(np.corrcoef(random.standard_normal((size, 9))) for size in (3, 2)))
    mean, sd, extra = random.uniform(0.5, 2, (3, 4, 5))
    groups, shares, measured = np.array([0, 0, 1, 2, 2]), random.random(4), random.random(5)
    errors = Errors(extra, shares, groups) if has_discrepancy else None
    normals = Normals(mean, sd, Correlations(matrix, (slice(0, 3), slice(3, 5))), errors)
    for row, found in enumerate(normals.log_density(measured)):
        together = np.maximum(shares[row] * (groups[:, None] == groups), np.eye(5))
        covariance = matrix * np.outer(sd[row], sd[row])
        covariance += has_discrepancy * together * np.outer(extra[row], extra[row])
        assert found == pytest.approx(multivariate_normal(mean[row], covariance).logpdf(measured))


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
