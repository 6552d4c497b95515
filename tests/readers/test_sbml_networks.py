"""Each supported part of SBML gives the network that it means."""

import math

import pytest
from sbml_files import (
    compartment,
    event,
    function,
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
from sbml_files import math as mathml

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.model.formula import Number
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.readers.run_file.simulation import load_model

both_levels = pytest.mark.parametrize("level", [2, 3])


@pytest.fixture
def load(tmp_path):
    return lambda text, *overrides: load_model(save(tmp_path, text), overrides)


def laws(model, **counts):
    return [value_of(each.law, counts) for each in model.network.reactions]


def observed(model, **counts):
    return {
        name: value_of(formula, counts) for name, formula in model.experiment.observables.items()
    }


@both_levels
def test_a_law_is_the_whole_propensity(load, level):
    sides = [reference("X", 2, level)], ["Y", "Y", reference("Y", 3, level)]
    pairing = reaction("pairing", *sides, "k * X * (X - 1)", level=level)
    model = load(sbml(level, species=[species("X", 10), species("Y")], reactions=[pairing]))
    (read,) = model.network.reactions
    assert (read.name, read.reactants, read.products) == ("pairing", {"X": 2}, {"Y": 5})
    assert not read.mass_action
    assert laws(model, X=6) == [15]
    assert model.network.species == {"X": Number(10), "Y": Number(0)}
    assert model.notes == ()


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("X + 1 + 2 + k", 6.5), ("-X + 10", 7), ("X / 4 - k", 0.25), ("X^k", 3**0.5),
        ("sqrt(X)", 3**0.5), ("root(3, X)", 3 ** (1 / 3)), ("exp(X)", math.e**3),
        ("ln(X)", math.log(3)), ("log10(X)", math.log10(3)), ("log(2, X)", math.log2(3)),
        ("abs(1 - X)", 2), ("floor(X / 2)", 1), ("ceil(X / 2)", 2), ("factorial(X)", 6),
        ("min(X, 7, 2)", 2), ("max(X, 1, 2)", 3), ("quotient(-7, X)", -2), ("rem(-7, X)", -1),
        ("X * pi", 3 * math.pi), ("X * exponentiale", 3 * math.e), ("avogadro / X", 2.00738060e23),
        ("sin(X)", math.sin(3)), ("cos(X)", math.cos(3)), ("tan(X)", math.tan(3)),
        ("sec(X)", 1 / math.cos(3)), ("csc(X)", 1 / math.sin(3)), ("cot(X)", 1 / math.tan(3)),
        ("sinh(X)", math.sinh(3)), ("cosh(X)", math.cosh(3)), ("tanh(X)", math.tanh(3)),
        ("sech(X)", 1 / math.cosh(3)), ("csch(X)", 1 / math.sinh(3)), ("coth(X)", 1 / math.tanh(3)),
        ("arcsin(sin(X / 4))", 0.75), ("arccos(cos(X))", 3), ("arctan(tan(X / 4))", 0.75),
        ("arcsec(sec(X))", 3), ("arccsc(csc(X / 4))", 0.75), ("arccot(cot(X / 4))", 0.75),
        ("arcsinh(sinh(X))", 3), ("arccosh(cosh(X))", 3), ("arctanh(tanh(X))", 3),
        ("arcsech(sech(X))", 3), ("arccsch(csch(X))", 3), ("arccoth(coth(X))", 3),
        ("piecewise(1, X < 3, 2, X <= 3, 5)", 2), ("piecewise(1, X > 3, 2, X != 3, 5)", 5),
        ("piecewise(1, X >= 3, 2, X == 3)", 1), ("piecewise(1, lt(1, X, 2), 0)", 0),
        ("piecewise(1, X > 1 && X > 4, 0)", 0), ("piecewise(1, X > 1 || X > 4, 0)", 1),
        ("piecewise(1, xor(X > 0, X > 1, X > 2), 0)", 1), ("piecewise(1, !(X > 1), 0)", 0),
        ("piecewise(1, implies(X > 4, false), 0)", 1), ("piecewise(1, X < INF, 0)", 1),
        ('<cn type="rational"> 1 <sep/> 4 </cn>', 0.25),
        ('<cn type="e-notation"> 1.1 <sep/> -3 </cn>', 1.1e-3),
        ('<cn type="integer"> 2000000000 </cn>', 2e9),
        ("<cn> 6.022e23 </cn>", 6.022e23),
        ("<apply><root/><ci> X </ci></apply>", 3**0.5),
        ("<apply><log/><ci> X </ci></apply>", math.log10(3)),
        ("<apply><times/></apply>", 1),
        ("<semantics><ci> X </ci><annotation> count </annotation></semantics>", 3),
    ],
)  # fmt: skip
def test_mathml(load, law, expected):
    assert laws(load(with_law(law)), X=3) == [pytest.approx(expected, rel=1e-8)]


def test_a_sum_of_thousands_of_terms_is_not_deep(load):
    law = "<apply><plus/>" + "<ci>X</ci>" * 3000 + "</apply>"
    assert laws(load(with_law(law)), X=2) == [6000]


@both_levels
def test_local_parameters_hide_global_ones_and_can_be_overridden(load, level):
    text = sbml(
        level,
        reactions=[
            reaction("make", [], ["X"], "k + v", {"k": 2, "v": 100}, level),
            reaction("lose", ["X"], [], "k * X", {"k": 3}, level),
            reaction("leak", ["X"], [], "k * X", level=level),
        ],
    )
    assert laws(load(text), X=4) == [102, 12, 2]
    overrides = "parameters.make_k=5", "parameters.v=200", "parameters.k=7"
    assert laws(load(text, *overrides), X=4) == [205, 12, 28]


@both_levels
def test_a_concentration_is_an_amount_over_its_compartment(load, level):
    dissolved = species("X", None, initialConcentration=5, hasOnlySubstanceUnits=False)
    text = sbml(level, compartments=[compartment(size=4)], species=[dissolved])
    model = load(text)
    assert model.network.species == {"X": Number(20)}
    assert laws(model, X=8) == [0.5 * 8 / 4]
    assert observed(model, X=8) == {"X": 8}
    assert load(text, "parameters.cell=2").network.species == {"X": Number(10)}


def test_an_initial_concentration_may_belong_to_an_amount(load):
    counted = species("X", None, initialConcentration=5)
    model = load(with_law("cell * X", compartments=[compartment(size=4)], species=[counted]))
    assert model.network.species == {"X": Number(20)}
    assert laws(model, X=8) == [32]


@pytest.mark.parametrize("kind", ["boundaryCondition", "constant"])
def test_reactions_leave_boundary_and_constant_species_alone(load, kind):
    text = sbml(
        species=[species("X"), species("Food", 2.5, **{kind: True})],
        reactions=[reaction("grow", ["Food"], ["X"], "k * Food")],
    )
    model = load(text)
    assert model.network.reactions[0].changes == {"X": 1}
    assert laws(model) == [1.25]
    assert observed(model, X=1) == {"X": 1, "Food": 2.5}
    assert laws(load(text, "parameters.Food=8")) == [4]


def test_functions_nest_and_keep_their_arguments_apart(load):
    functions = [
        function("ratio", "lambda(k, X, k / X)"),
        function("saturating", "lambda(X, k, ratio(X, X + k))"),
    ]
    assert laws(load(with_law("saturating(k, X)", functions=functions)), X=1.5) == [0.25]


@both_levels
def test_initial_assignments_hold_only_at_the_start_and_follow_overrides(load, level):
    text = sbml(
        level,
        compartments=[compartment(size=2)],
        species=[species("X", 1, hasOnlySubstanceUnits=False)],
        parameters=[parameter("k", 99), parameter("dose", 3)],
        initial=[initial("k", "X + 1"), initial("X", "4 * dose")],
    )
    model = load(text)
    assert model.network.species == {"X": Number(24)}
    assert laws(model, X=2) == [13]
    assert laws(load(text, "parameters.dose=1"), X=2) == [5]


@both_levels
def test_assignment_rules_hold_at_all_times(load, level):
    text = sbml(
        level,
        compartments=[compartment(size=4)],
        species=[species("X", 10), species("Half", hasOnlySubstanceUnits=False)],
        parameters=[parameter("k", constant=False)],
        rules=[rule("k", "Half + 1"), rule("Half", "X / 2")],
    )
    model = load(text)
    assert laws(model, X=6) == [24]
    assert observed(model, X=6) == {"X": 6, "Half": 12}
    with pytest.raises(InputError, match=r"parameters\.k: an SBML rule defines it"):
        load(text, "parameters.k=1")


def test_a_compartment_may_follow_a_rule(load):
    text = sbml(
        compartments=[compartment(size=None, constant=False)],
        species=[species("X", 10, hasOnlySubstanceUnits=False), species("Wall", 1)],
        rules=[rule("cell", "1 + Wall")],
    )
    assert laws(load(text), X=8, Wall=3) == [1]


def test_a_reaction_id_stands_for_its_law(load):
    reactions = [reaction("decay", ["X"], [], "k * X"), reaction("refill", [], ["X"], "3 * decay")]
    assert laws(load(sbml(reactions=reactions)), X=4) == [2, 6]


def test_stoichiometry_from_math_or_from_an_initial_assignment(load):
    parameters = [parameter("k", 1), parameter("size", 2)]
    computed = tag("speciesReference", tag("stoichiometryMath", mathml("size + 1")), species="X")
    level_2 = sbml(
        2, parameters=parameters, reactions=[reaction("r", [], [computed], "k", level=2)]
    )
    level_3 = sbml(
        parameters=parameters,
        initial=[initial("gain", "size + 1")],
        reactions=[reaction("r", [], [reference("X", None, id="gain")], "k")],
    )
    for text in (level_2, level_3):
        assert load(text).network.reactions[0].changes == {"X": 3}
        with pytest.raises(InputError, match=r"parameters\.size"):
            load(text, "parameters.size=5")


def test_conversion_factors_scale_the_changes(load):
    text = sbml(
        model={"conversionFactor": "double"},
        species=[species("X", 10), species("Y", conversionFactor="triple")],
        parameters=[parameter("k", 1), parameter("double", 2), parameter("triple", 3)],
        reactions=[reaction("turn", ["X"], ["Y"], "k * X")],
    )
    assert load(text).network.reactions[0].changes == {"X": -2, "Y": 3}


def test_an_amount_near_a_count_is_rounded(load):
    text = sbml(parameters=[parameter("k", 1), parameter("x0", 99.7)], initial=[initial("X", "x0")])
    for model in (load(text), load(sbml(species=[species("X", 99.7)]))):
        assert model.network.species == {"X": Number(100)}
        assert "species 'X' starts at 99.7, which is rounded to 100" in model.notes[0]


def test_a_run_file_infers_and_observes_by_id(tmp_path):
    parameters = [parameter("k", 0.5), parameter("glow", constant=False)]
    save(tmp_path, sbml(parameters=parameters, rules=[rule("glow", "3 * X")]))
    (tmp_path / "data.csv").write_text("time,mean,variance,n\n1,2,3,50\n")
    (tmp_path / "run.toml").write_text(
        'model.sbml = "model.xml"\n'
        'parameters.k = { prior = "uniform", lower = 0, upper = 1 }\n'
        'data = { file = "data.csv", observe = "glow" }\n'
    )
    problem = load_problem(tmp_path / "run.toml")
    assert [each.name for each in problem.parameters] == ["k"]
    assert laws(problem, k=0.25, X=8) == [2]
    assert observed(problem, X=8) == {"glow": 24}


LAYOUT = "http://www.sbml.org/sbml/level3/version1/layout/version1"
RANKED = tag("priority", mathml(1))
NOTED = {
    "package 'urn:tool' is left out": sbml(extra='<tool:setting xmlns:tool="urn:tool"/>'),
    "constraint changes no dynamics": sbml(constraints=[tag("constraint", mathml("X < 99"))]),
    "amounts of 'X' are read as molecule counts": sbml(
        species=[species("X", 10, substanceUnits="mole")]
    ),
    "no amount and no effect are left out: 'Sink'": sbml(
        species=[species("X", 10), species("Sink", None, boundaryCondition=True)]
    ),
    "forwards only: 'pair'": sbml(
        reactions=[reaction("pair", ["X", "X"], [], "k * X * (X - 1) / 2", reversible=True)]
    ),
    "species 'X' in reaction 'r' has no stoichiometry; 1 is assumed": sbml(
        reactions=[reaction("r", [reference("X", None)], [], "X")]
    ),
    "event 'early' never fires": sbml(events=[event("early", "time >= 0", {"X": 1})]),
    "priorities of 'a', 'b' cannot change the result": sbml(
        events=[event("a", "time > 1", {"X": 1}, RANKED), event("b", "time > 2", {"X": 2}, RANKED)]
    ),
    "package 'layout' is left out": sbml(
        root=f'xmlns:layout="{LAYOUT}" layout:required="false"',
        extra=listing("Layouts", ["<layout:layout/>"]).replace("listOf", "layout:listOf"),
    ),
}


@pytest.mark.parametrize("note", NOTED)
def test_what_is_assumed_or_left_out_gets_a_note(load, note):
    (given,) = load(NOTED[note]).notes
    assert note in given
