"""What was assumed or left out in reading an SBML file.

A `place` is an element's line and name, as in "line 12: species 'X'".
"""

from collections.abc import Sequence

from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.findings import declare


@declare("sbml-default-attributes", "note")
def default_attributes(_: str, attributes: Sequence[str]) -> str:
    """A level 3 file lacks attributes such as `constant` or `reversible`, so they have level 2's
    defaults. Write them into the file if you meant otherwise.
    """
    return (
        "The SBML file leaves out attributes that level 3 requires, so level 2's defaults "
        f"are assumed for {', '.join(map(quoted, attributes))}."
    )


@declare("sbml-assumed-one", "note")
def assumed_one(_: str, place: str, missing: str) -> str:
    """A compartment has no size, or a species in a reaction has no stoichiometry, so it is 1. State
    it in the file if it is not.
    """
    return f"SBML {place} has no {missing}; 1 is assumed."


@declare("sbml-starts-at-zero", "note")
def starts_at_zero(_: str, species: Sequence[str]) -> str:
    """These species have no initial value, so they start at 0. `[parameters]` can give them one."""
    return f"SBML species with no initial value start at 0: {listed_names(species)}."


@declare("sbml-package-left-out", "note")
def package_left_out(package: str) -> str:
    """An optional package, such as layout, cannot change the dynamics. Nothing needs to be done."""
    return f"The optional SBML package {quoted(package)} is left out."


@declare("sbml-constraint-left-out", "note")
def constraint_left_out(_: str, place: str) -> str:
    """A simulation goes on where this constraint fails. Check the results if that matters."""
    return f"SBML {place} changes no dynamics and is not checked."


@declare("sbml-priorities-left-out", "note")
def priorities_left_out(_: str, events: Sequence[str]) -> str:
    """These events give the same result in any order. Nothing needs to be done."""
    return f"The priorities of {listed_names(events)} cannot change the result, and are left out."


@declare("sbml-species-left-out", "note")
def species_left_out(_: str, species: Sequence[str]) -> str:
    """These species cannot be observed. Give one an amount if it should be."""
    return f"SBML species with no amount and no effect are left out: {listed_names(species)}."


@declare("sbml-annotation-ignored", "note")
def annotation_ignored(_: str, elements: Sequence[str]) -> str:
    """Another tool has annotated these elements, and may keep part of the dynamics there. If it
    does, write that part as reactions.
    """
    return (
        f"Another tool's annotation was ignored in {listed(elements, 5)}. It may change the "
        "dynamics in that tool, as a delay or a burst would."
    )


@declare("sbml-boundary-assumed", "note")
def boundary_assumed(_: str, species: Sequence[str]) -> str:
    """These species look like sources that the file did not mark, so they never run out. To have
    one counted, give it an initial amount.
    """
    return (
        "These are taken as boundary species that never run out, since they start at 0, "
        f"are only consumed, and no law reads them: {listed_names(species)}."
    )


@declare("sbml-amounts-converted", "note")
def amounts_converted(_: str, molecules: Sequence[float]) -> str:
    """`model.molecules_per_unit` turned the file's amounts into molecules. That sets the size of
    the system, and so its noise: check the number.
    """
    sizes = " or ".join(f"{size:.6g}" for size in molecules)
    return (
        f"One unit of the SBML file's amounts is {sizes} molecules. Its laws are scaled to "
        "match, and amounts are rounded to whole molecules."
    )


@declare("sbml-amounts-as-counts", "note")
def amounts_as_counts(_: str, species: Sequence[str]) -> str:
    """The file measures these species in moles or another unit, but they are read as counts. If
    they are not, set `model.molecules_per_unit`.
    """
    return (
        f"The amounts of {listed_names(species)} are read as molecule counts, although the SBML "
        "file does not measure them in items; model.molecules_per_unit converts them."
    )


@declare("sbml-law-units", "note")
def law_units(_: str, place: str) -> str:
    """A kinetic law states its own units, but is read in the model's. Rescale it if they differ."""
    return f"SBML {place} states units of its own, which are not converted."


@declare("sbml-count-rounded", "note")
def count_rounded(_: str, place: str, verb: str, *, amount: float) -> str:
    """An amount is not a whole number of molecules, and is rounded. State a whole one if the
    difference matters.
    """
    return f"SBML {place} {verb} {amount:.10g}, which is rounded to {round(amount)}."


@declare("sbml-fractional-assignment", "note")
def fractional_assignment(_: str, place: str) -> str:
    """An event may set a count to a fraction, which is rounded each time. Let it set whole numbers
    if small changes should add up.
    """
    return (
        f"SBML {place} may give a fraction of a molecule, which is rounded to the "
        "nearest count, so a change of less than half a molecule is lost."
    )


@declare("sbml-fixed-by-stoichiometry", "note")
def fixed_by_stoichiometry(_: str, parameters: Sequence[str]) -> str:
    """These parameters set stoichiometries, so a run file can neither change nor infer them. Edit
    the SBML file to change one.
    """
    return f"These set stoichiometries, so their values are fixed: {listed_names(parameters)}."


@declare("sbml-event-never-fires", "note")
def event_never_fires(_: str, place: str) -> str:
    """An event fires when its trigger turns true, and this one is true already. To have it fire at
    the start, give its trigger `initialValue="false"`.
    """
    return (
        f"SBML {place} never fires at the file's values, since its trigger is true "
        'from the start; in level 3, initialValue="false" makes it fire there.'
    )


@declare("sbml-forwards-only", "note")
def forwards_only(_: str, reactions: Sequence[str]) -> str:
    """These reactions are marked reversible, but their laws give no backward rate. Add a reaction
    for the other direction if there is one.
    """
    return (
        "These reactions are marked reversible, but their laws have no backward term, so they run "
        f"forwards only: {listed_names(reactions)}."
    )


@declare("sbml-net-rate-split", "note")
def net_rate_split(_: str, reactions: Sequence[str]) -> str:
    """A net rate does not settle the noise, so its two terms were taken for the rates of the two
    directions. If they are not, write the two reactions yourself.
    """
    return (
        "These laws are net rates. Each is split into a forward and a backward reaction, which "
        "sets the noise, so check that its two terms are the rates of the two directions: "
        f"{listed_names(reactions)}."
    )


@declare("sbml-irreversible-split", "note")
def irreversible_split(_: str, reactions: Sequence[str]) -> str:
    """These reactions are marked irreversible, but have laws such as `kf * A - kr * B`, which no
    propensity is. Check that they should run both ways.
    """
    return (
        "These reactions are marked irreversible, but their laws are net rates, so each is split "
        f"into a forward and a backward reaction: {listed_names(reactions)}."
    )


@declare("sbml-deterministic-law", "note")
def deterministic_law(_: str, reactions: Sequence[str]) -> str:
    """These laws hold for large counts, and overstate the rate at small ones. Rewrite them if the
    counts are small.
    """
    return (
        "A law such as k * X^2 for two molecules of X is deterministic. The stochastic law is "
        "k * X * (X - 1), or c * X * (X - 1) / 2 with c = 2k, which is slower at low counts. These "
        "laws are used as written, wherever there are molecules enough to react: "
        f"{listed_names(reactions)}."
    )
