"""GillesPy2's C++ solver, built once and reused, with a whole ensemble in each call.

It is built as GillesPy2 builds it, which is without the compiler's optimisations.
"""

from __future__ import annotations

from collections import Counter

import gillespy2
import numpy as np

from benchmarks.speed.peers.serving import Network, Simulator, serve


def prepare(network: Network) -> Simulator:
    model, rows = gillespy2.Model(), network.grid_rows
    for name, count in network.species.items():
        model.add_species(gillespy2.Species(name, count, mode="discrete"))
    for index, (reactants, products, rate) in enumerate(network.reactions):
        model.add_parameter(gillespy2.Parameter(f"k{index}", rate))
        sides = {"reactants": dict(Counter(reactants)), "products": dict(Counter(products))}
        model.add_reaction(gillespy2.Reaction(f"r{index}", rate=f"k{index}", **sides))
    model.timespan(np.linspace(0, network.times[-1], rows[-1] + 1))
    solver = gillespy2.SSACSolver(model=model, variable=False)

    def simulate(n: int, seed: int) -> np.ndarray:
        results = solver.run(number_of_trajectories=n, seed=seed)
        counts = [[trajectory[name] for name in network.observed] for trajectory in results]
        return np.array(counts).transpose(0, 2, 1)[:, rows]

    return simulate


if __name__ == "__main__":
    serve("gillespy2", prepare)
