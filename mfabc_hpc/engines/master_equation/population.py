"""Cells that differ, as a few kinds of cell for which the master equation is solved.

A value that each cell draws is integrated over by quadrature. A value that was measured needs no
solution for each cell either: the log probability is smooth in it, and is interpolated.
"""

import math
from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from mfabc_hpc.engines.master_equation.interpolation import even_knots, share_of_knots
from mfabc_hpc.engines.master_equation.observation import density
from mfabc_hpc.engines.master_equation.outcomes import Outcomes
from mfabc_hpc.engines.master_equation.support import Resolution, refined_number
from mfabc_hpc.engines.master_equation.timeline import Values, evaluate
from mfabc_hpc.model.distributions import Distribution, Family
from mfabc_hpc.model.model import Model

_FIRST_NODES, _FIRST_KNOTS = 16, 8
_FARTHEST_NODE = 5.5  # in sds of a normal variable, beyond which lie 4 cells in 100 million


class Population:
    """The kinds of cell under one condition: each combination of knots, with each of nodes.

    `shaping` names what the solver reads. Any other measured value needs no knots.
    """

    def __init__(
        self, model: Model, shaping: Set[str], batches: Sequence[Outcomes], resolution: Resolution
    ) -> None:
        network = model.network
        drawn = {name: law for name, law in network.extrinsic_noise.items() if not law.column}
        self._drawn = {
            name: (law, refined_number(_FIRST_NODES, resolution.get(name, 0)))
            for name, law in drawn.items()
        }
        shaping = {*shaping, *(name for law in drawn.values() for name in law.symbols)}
        self._knots = {
            name: even_knots(
                np.concatenate([each.columns[name] for each in batches]),
                refined_number(_FIRST_KNOTS, resolution.get(name, 0)),
            )
            for name in network.measured_values
            if name in shaping
        }
        self.parts = (*self._knots, *self._drawn)
        self.knots = math.prod(map(len, self._knots.values()))
        self.nodes = math.prod(count for _, count in self._drawn.values())
        self._shares: dict[int, tuple[Outcomes, np.ndarray]] = {}

    def kinds(self, values: Values, rows: int) -> tuple[dict[str, Any], np.ndarray]:
        """The values of every kind of cell in each row, and its weight as (row, knot, node)."""
        found, weights = dict(values), np.ones((rows, 1))
        for name in self.parts:
            if name in self._knots:
                own, shares = self._knots[name], np.ones(len(self._knots[name]))
            else:
                own, shares = _quadrature(*self._drawn[name], found)
            weights = weights * shares
            found = {key: each.repeat(weights.shape[1], axis=0) for key, each in found.items()}
            found[name] = np.broadcast_to(own, weights.shape).reshape(-1, 1)
            weights = weights.reshape(-1, 1)
        return found, weights.reshape(rows, self.knots, self.nodes)

    def mix(
        self, logs: np.ndarray, slack: np.ndarray, weights: np.ndarray, outcomes: Outcomes
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes' log probabilities and their relative errors, from those of each kind."""
        if not self.parts:
            return logs, slack
        logs, slack = (each.reshape(*weights.shape, -1) for each in (logs, slack))
        is_valid = ~np.isnan(logs)
        top = np.where(is_valid, logs, -np.inf).max(axis=2)
        terms = np.where(is_valid, np.exp(logs - top[:, :, None]), 0) * weights[..., None]
        total = terms.sum(axis=2)
        # Kinds of cell that cannot be, or that no node stands for, might have given any outcome.
        missing = np.maximum(1 - (is_valid * weights[..., None]).sum(axis=2) - 1e-12, 0)
        slack = (np.where(is_valid, terms * slack, 0).sum(axis=2) + missing * np.exp(-top)) / total
        shares = self._shares_of(outcomes)
        logs = np.where(shares != 0, shares * (top + np.log(total)), 0).sum(axis=1)
        return logs, slack[:, shares.argmax(axis=0), np.arange(shares.shape[1])]

    def _shares_of(self, outcomes: Outcomes) -> np.ndarray:
        """Each knot's part in each outcome, as (knot, outcome)."""
        if id(outcomes) not in self._shares:
            shares = np.ones((1, len(outcomes.weights)))
            for name, knots in self._knots.items():
                own = share_of_knots(knots, outcomes.columns[name])
                shares = (shares[:, None] * own).reshape(-1, shares.shape[1])
            self._shares[id(outcomes)] = outcomes, shares
        return self._shares[id(outcomes)][1]


def _quadrature(law: Distribution, count: int, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, as (row, node).

    A count's probability is a narrow function of a rate, so the nodes are evenly spaced, in a
    normal variable of which the value is a function. Gauss's nodes would spread too far.
    """
    arguments = [evaluate(argument, values) for argument in law.arguments]
    first, last = arguments[0], arguments[-1]
    if law.is_whole:
        nodes = np.maximum(np.floor(evaluate(law.mean, values)) - count // 2, 0) + np.arange(count)
        return nodes, density(law.family, nodes, *arguments)
    if law.family is Family.UNIFORM:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return first + (last - first) * (nodes + 1) / 2, weights / 2
    normals = np.linspace(-_FARTHEST_NODE, _FARTHEST_NODE, count)
    weights = np.exp(-(normals**2) / 2)
    if law.family is Family.NORMAL:
        nodes = first + last * normals
    elif law.family is Family.LOG_NORMAL:
        variance = np.log1p(last**2)
        nodes = first * np.exp(np.sqrt(variance) * normals - variance / 2)
    else:
        from scipy.special import gammaincinv, ndtr

        variance = np.maximum(last**2, 1e-16)
        nodes = first * variance * gammaincinv(1 / variance, ndtr(normals))
    return nodes, weights / weights.sum()
