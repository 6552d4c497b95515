"""libRoadRunner's Gillespie integrator, compiled once, and recording only at the times asked."""

from __future__ import annotations

import numpy as np
import roadrunner

from benchmarks.speed.peers.serving import Network, Simulator, serve


def to_sbml(network: Network) -> str:
    species = "".join(
        f'<species id="{name}" compartment="cell" initialAmount="{count}" '
        'hasOnlySubstanceUnits="true"/>'
        for name, count in network.species.items()
    )
    reactions = ""
    for index, (reactants, products, rate) in enumerate(network.reactions):
        reactions += f'<reaction id="r{index}" reversible="false">'
        for side, names in ("Reactants", reactants), ("Products", products):
            references = "".join(f'<speciesReference species="{name}"/>' for name in names)
            reactions += f"<listOf{side}>{references}</listOf{side}>" if names else ""
        factors = "".join(f"<ci>{name}</ci>" for name in reactants)
        reactions += (
            '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">'
            f"<apply><times/><cn>{rate}</cn>{factors}</apply></math></kineticLaw></reaction>"
        )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies>"
        f"<listOfReactions>{reactions}</listOfReactions></model></sbml>"
    )


def prepare(network: Network) -> Simulator:
    runner = roadrunner.RoadRunner(to_sbml(network))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = network.observed
    times = [0.0, *map(float, network.times)]

    def simulate(n: int, seed: int) -> np.ndarray:
        runner.integrator.seed = seed
        counts = np.empty((n, len(times), len(network.observed)))
        for trajectory in counts:
            runner.reset()
            trajectory[:] = runner.simulate(times=times)
        return counts[:, 1:]

    return simulate


if __name__ == "__main__":
    serve("libroadrunner", prepare)
