"""rebop's direct method. Its core is called without the wrapper, which spends far longer on
building an xarray data set than a short trajectory takes.
"""

from __future__ import annotations

import numpy as np
import rebop

from benchmarks.speed.peers.serving import Network, Simulator, serve


def prepare(network: Network) -> Simulator:
    system = rebop.Gillespie()
    for reactants, products, rate in network.reactions:
        system.add_reaction(rate, reactants, products)
    core, rows = system.gillespie, network.grid_rows
    core.set_init(network.species)
    sparse = len(network.species) > 2  # twice as fast on Vilar's oscillator as rebop's own choice

    def simulate(n: int, seed: int) -> np.ndarray:
        counts = []
        for own_seed in np.random.default_rng(seed).integers(2**63, size=n).tolist():
            _, series = core.run(
                network.times[-1],
                rows[-1],
                params={},
                seed=own_seed,
                sparse=sparse,
                var_names=network.observed,
            )
            counts.append([series[name] for name in network.observed])
        return np.array(counts).transpose(0, 2, 1)[:, rows]

    return simulate


if __name__ == "__main__":
    serve("rebop", prepare)
