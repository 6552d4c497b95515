"""An observable's moments where it names readings, by the law of total variance.

Given the cell, readings are independent. So an observable's variance is that of its expected value,
plus the average over cells of what each reading adds.
"""

from collections.abc import Callable

from mfabc_hpc.problem.algebra import degree, derivative, product
from mfabc_hpc.problem.formula import ZERO, Formula, Symbol, call, combine
from mfabc_hpc.problem.model import Model

Covariance = Callable[[Formula, Formula], Formula]  # of two functions of the species


def average_noise(model: Model, observable: Formula, covariance: Covariance) -> Formula:
    """Exact where the noise is at most quadratic in the counts, and else that of the mean cell."""
    noise, species = noise_of(model, observable), model.network.species.keys()
    if degree(noise, species) != 2:
        return noise
    named = (name for name in species if name in noise.symbols)
    curvature = [covariance(Symbol(name), derivative(noise, name)) for name in named]
    return call("+", noise, call("/", combine("+", curvature, ZERO), 2))


def noise_of(model: Model, observable: Formula) -> Formula:
    """The variance of repeated measurements of one cell."""
    terms = []
    for name in sorted(observable.symbols & model.readings.keys()):
        slope = model.without_noise(derivative(observable, name))
        terms.append(product(slope, slope, model.readings[name].variance))
    return combine("+", terms, ZERO)
