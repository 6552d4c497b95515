"""Files that leave something unsaid give the right numbers, and a note on what was assumed."""

import re

import numpy as np
import pytest
from sbml_files import (
    compartment,
    event,
    initial,
    listing,
    parameter,
    reaction,
    reference,
    rule,
    save,
    sbml,
    species,
    tag,
    with_law,
)

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.model.formula import Number
from mfabc_hpc.readers.run_file.simulation import load_model

AVOGADRO = 6.02214076e23
DECLARED = 'model.molecules_per_unit="declared"'
MAKE, LOSE = reaction("make", [], ["X"], "k"), reaction("lose", ["X"], [], "g * X")
BIRTH_DEATH = {
    "species": [species("X")],
    "parameters": [parameter("k", 6), parameter("g", 0.5)],
    "reactions": [MAKE, LOSE],
}


@pytest.fixture
def load(tmp_path):
    return lambda text, *overrides: load_model(save(tmp_path, text), overrides)


def laws(model, **counts):
    return [value_of(each.law, counts) for each in model.network.reactions]


def noted(model, words):
    return any(words in note for note in model.notes)


def without(text, *attributes):
    return re.sub(rf' ({"|".join(attributes)})="\w+"', "", text)


def test_missing_attributes_take_the_defaults_of_level_2(load):
    model = load(without(sbml(**BIRTH_DEATH), "constant", "boundaryCondition", "reversible"))
    assert noted(model, "level 2's defaults are assumed for 'constant', 'boundaryCondition'")
    simulated, expected = simulate(model, [2], n=4000), 12 * (1 - np.exp(-1))
    assert simulated.mean[0, 0] == pytest.approx(expected, abs=5 * np.sqrt(expected / 4000))
    assert simulated.variance[0, 0] == pytest.approx(expected, rel=5 * np.sqrt(2.2 / 4000))


def test_missing_attributes_of_species_events_and_their_targets(load):
    text = sbml(
        compartments=[compartment(size=4, id_="é")],
        species=[species("X", 10, hasOnlySubstanceUnits=False)],
        parameters=[parameter("k", 0.5, constant=False)],
        events=[event("e", "X < 1", {"k": 1})],
    ).replace("id_", "name")
    flags = "constant hasOnlySubstanceUnits initialValue persistent useValuesFromTriggerTime"
    assert load(without(text, *flags.split())).network == load(text).network


def test_empty_lists_and_their_order_do_not_matter(load):
    clean = sbml(2)
    parameters = listing("Parameters", [parameter("k", 0.5)])
    untidy = clean.replace(parameters, "").replace(
        "</model>", f"<listOfEvents/>{parameters}</model>"
    )
    assert load(untidy).network == load(clean).network


def test_level_1(load):
    model = load(
        '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="m">'
        '<listOfCompartments><compartment name="cell"/></listOfCompartments><listOfSpecies>'
        '<specie name="X" compartment="cell" initialAmount="7"/></listOfSpecies><listOfReactions>'
        '<reaction name="r" reversible="false"><listOfReactants><specieReference specie="X"/>'
        '</listOfReactants><kineticLaw formula="k * X"><listOfParameters>'
        '<parameter name="k" value="3"/></listOfParameters></kineticLaw></reaction>'
        "</listOfReactions></model></sbml>"
    )
    assert (model.network.species, laws(model, X=2)) == ({"X": Number(7)}, [6])


def test_a_run_file_gives_the_values_that_are_missing(load):
    lacking = {"species": [species("X", None)], "parameters": [parameter("k"), parameter("g", 0.5)]}
    text = sbml(**BIRTH_DEATH | lacking)
    model = load(text, "parameters.k=6", "parameters.X=0")
    assert (model.network, model.notes) == (load(sbml(**BIRTH_DEATH)).network, ())
    inferred = 'parameters.k={prior="uniform", lower=0, upper=9, reference=6}'
    assert load(text, inferred).network == model.network
    assert noted(load(text, inferred), "no initial value start at 0: 'X'")
    with pytest.raises(InputError, match=r"parameter 'k' has no value.*parameters\.k"):
        load(text)


def test_initial_amounts_follow_the_values_of_a_run_file(load):
    text = sbml(
        species=[species("X", 0.3), species("Y", None)],
        parameters=[parameter("k", 1), parameter("more")],
        initial=[initial("Y", "X + more")],
    )
    model = load(text, "parameters.X=20", "parameters.more=2")
    assert model.network.species == {"X": Number(20), "Y": Number(22)}
    with pytest.raises(InputError, match="must be a whole number"):
        load(text, "parameters.X=20", "parameters.more=0.5")


def test_a_missing_size_is_1_and_is_noted_only_where_it_matters(load):
    sizeless = [compartment(size=None)]
    assert load(sbml(compartments=sizeless)).notes == ()
    model = load(
        sbml(compartments=sizeless, species=[species("X", 9, hasOnlySubstanceUnits=False)])
    )
    assert laws(model, X=4) == [2]
    assert noted(model, "compartment 'cell' has no size; 1 is assumed")


def test_declared_moles_become_molecules(load):
    text = sbml(species=[species("X", 2.5e-22, substanceUnits="mole")])
    with pytest.raises(InputError, match=r'model\.molecules_per_unit = "declared"'):
        load(text)
    model = load(text, DECLARED)
    assert model.network.species == {"X": Number(151)}
    assert laws(model, X=100) == [pytest.approx(50)]


def test_concentrations_and_laws_of_each_order_are_converted(load):
    nanomole = tag("unit", kind="mole", exponent=1, scale=-9, multiplier=1)
    dissolved = {"amount": None, "hasOnlySubstanceUnits": False, "substanceUnits": "nmol"}
    text = sbml(
        units=[tag("unitDefinition", listing("Units", [nanomole]), id="nmol")],
        species=[species(name, initialConcentration=500, **dissolved) for name in "XY"],
        reactions=[
            reaction("make", [], ["X"], "cell * 3"),
            reaction("bind", ["X", "Y"], [], "cell * k * X * Y"),
        ],
        events=[event("dose", "time >= 1", {"Y": 100})],
    )
    with pytest.raises(InputError, match=r"set model\.molecules_per_unit to a lower number"):
        load(text, DECLARED)
    model, nanomolar = load(text, DECLARED, "parameters.cell=1e-15"), AVOGADRO * 1e-24
    assert model.network.species == {"X": Number(301), "Y": Number(301)}
    assert laws(model, X=4, Y=5) == pytest.approx([3 * nanomolar, 0.5 * 20 / nanomolar])
    assert model.network.timed_events[0].assignments["Y"].value == pytest.approx(100 * nanomolar)


def test_a_number_of_molecules_per_unit_needs_no_declared_units(load):
    text = with_law("k * X / (1 + X)", species=[species("X", 0.25, substanceUnits=None)])
    with pytest.raises(InputError, match="species 'X' is not declared in moles or items"):
        load(text, DECLARED)
    model = load(text, "model.molecules_per_unit=200")
    assert (model.network.species, laws(model, X=200)) == ({"X": Number(50)}, [50])


def test_species_of_different_units_need_a_conversion_factor(load):
    def text(**factors):
        return sbml(
            model={"extentUnits": "item"},
            species=[species("X", 10), species("Y", substanceUnits="mole", **factors)],
            parameters=[parameter("k", 1), parameter("mole_per_item", 1 / AVOGADRO)],
            reactions=[reaction("turn", ["X"], ["Y"], "k * X")],
        )

    with pytest.raises(InputError, match="changes species of different units"):
        load(text(), DECLARED)
    model = load(text(conversionFactor="mole_per_item"), DECLARED)
    assert (model.network.reactions[0].changes, laws(model, X=3)) == ({"X": -1, "Y": 1}, [3])


def fed_by_a_source(amount):
    return sbml(
        species=[species("X"), species("Source", amount)],
        reactions=[reaction("make", ["Source"], ["X"], "k")],
    )


def test_an_empty_species_that_is_only_consumed_is_a_source(load):
    model = load(fed_by_a_source(0))
    assert model.network.reactions[0].changes == {"X": 1}
    assert noted(model, "no law reads them: 'Source'")
    refilled = load(fed_by_a_source(0), "model.events=[{time=0, set={Source=99}}]")
    assert refilled.network.reactions[0].changes == {"Source": -1, "X": 1}


def test_a_source_that_runs_out_is_told_its_remedy(load):
    with pytest.raises(InputError, match=r"Source became -1.*mark it as a boundary species"):
        simulate(load(fed_by_a_source(1)), [100], n=2)


@pytest.mark.parametrize("law", ["k * X^2", "X * k * X", "cell * k * (X / cell)^(4 * k)"])
def test_a_squared_law_is_kept_and_noted_and_leaves_the_last_molecule(load, law):
    model = load(sbml(reactions=[reaction("pair", [reference("X", 2)], [], law)]))
    assert [laws(model, X=count) for count in (6, 2, 1)] == [[18], [2], [0]]
    (note,) = model.notes
    assert re.search(r"deterministic.*X \* \(X - 1\).*'pair'", note)


@pytest.mark.parametrize(
    ("value", "is_noted"),
    [("X + 0.3", True), ("X / 2", True), ("X + k", True), ("X + 4 * k", False)],
)
def test_an_event_that_may_give_a_fraction_is_noted(load, value, is_noted):
    model = load(sbml(events=[event("change", "time >= 1", {"X": value})]))
    assert noted(model, "in event 'change' may give a fraction") == is_noted


def annotated(text, element, content):
    return re.sub(f"(<{element}( [^>]*)?>)", rf"\1<annotation>{content}</annotation>", text)


@pytest.mark.parametrize(
    ("element", "content", "named"),
    [
        ("reaction", "<Tool><DelayType>delay=10</DelayType></Tool>", "reaction 'decay'"),
        ("kineticLaw", '<t:wait xmlns:t="urn:tool" for="3"/>', "reaction 'decay'"),
        ("model", '<t:delays xmlns:t="urn:tool"/>', "the model"),
        ("assignmentRule", "<Tool>rule_frequency=once</Tool>", "the assignment rule for 'k'"),
        ("model", '<t:author xmlns:t="urn:tool"/>', None),
        ("reaction", '<COPASI xmlns="http://www.copasi.org/static/sbml"/>', None),
    ],
)
def test_an_annotation_that_may_hold_dynamics_is_noted(load, element, content, named):
    text = sbml(parameters=[parameter("k", constant=False)], rules=[rule("k", 1)])
    notes = load(annotated(text, element, content)).notes
    assert [f"ignored in {named}. It may change" in note for note in notes] == [True] * bool(named)
