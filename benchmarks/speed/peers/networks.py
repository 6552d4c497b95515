"""The networks that every simulator is given."""

from __future__ import annotations

from benchmarks.speed.peers.serving import Network

BIRTH_DEATH = Network(
    species={"X": 5},
    reactions=[(["X"], ["X", "X"], 0.1), (["X"], [], 0.08)],
    observed=["X"],
    times=[2, 9, 21, 34],
    step=1,
)

# The circadian oscillator of Vilar, Kueh, Barkai and Leibler, PNAS 99:5988 (2002), with the rates
# per hour that BioModels 35 gives. An activator A binds its own gene and that of a repressor R.
VILAR = Network(
    species={"DA": 1, "DR": 1} | dict.fromkeys(["DAp", "DRp", "MA", "MR", "A", "R", "C"], 0),
    reactions=[
        (["DA", "A"], ["DAp"], 1),
        (["DAp"], ["DA", "A"], 50),
        (["DR", "A"], ["DRp"], 1),
        (["DRp"], ["DR", "A"], 100),
        (["DA"], ["DA", "MA"], 50),
        (["DAp"], ["DAp", "MA"], 500),
        (["DR"], ["DR", "MR"], 0.01),
        (["DRp"], ["DRp", "MR"], 50),
        (["MA"], ["MA", "A"], 50),
        (["MR"], ["MR", "R"], 5),
        (["A", "R"], ["C"], 2),
        (["C"], ["R"], 1),
        (["MA"], [], 10),
        (["MR"], [], 0.5),
        (["A"], [], 1),
        (["R"], [], 0.2),
    ],
    observed=["R"],  # the tails of A and C are too heavy for variances to be compared
    times=[40, 120, 200],
    step=40,
)


def to_run_file(network: Network) -> str:
    lines = [f"model.species.{name} = {count}" for name, count in network.species.items()]
    lines += [f'data.observe.{name} = "{name}"' for name in network.observed]
    lines.append("model.reactions = [")
    for reactants, products, rate in network.reactions:
        equation = f"{' + '.join(reactants)} -> {' + '.join(products)}"
        lines.append(f'  {{ equation = "{equation}", rate = {rate} }},')
    return "\n".join([*lines, "]"])
