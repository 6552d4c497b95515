"""What cannot be simulated exactly is refused, by the element's name and with a remedy."""

import re
import sys

import pytest
from sbml_files import (
    compartment,
    event,
    function,
    initial,
    math,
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

from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.sbml import read_sbml

VARIABLE = [parameter("k", 0.5, constant=False)]
PACKAGES = "http://www.sbml.org/sbml/level3/version1"
RANDOM_DRAW = tag(
    "annotation", tag("distribution", xmlns="http://sbml.org/annotations/distribution")
)


def with_package(name, required, element):
    root = f'xmlns:{name}="{PACKAGES}/{name}/version1" {name}:required="{required}"'
    return sbml(root=root, extra=f"<{name}:{element}/>")


def ranked(name, priority, value):
    return event(name, "X < 5", {"X": value}, tag("priority", math(priority)))


# Each has the file, what the message names, and what it advises.
UNSUPPORTED = {
    "event delay": (
        sbml(events=[event("dose", "time > 1", {"X": 5}, tag("delay", math(2)))]),
        "event 'dose' has a delay", "chain of reactions",
    ),
    "delay()": (
        with_law("delay(X, 2)"),
        "kinetic law of reaction 'decay' uses delay()", "chain of reactions",
    ),
    "rateOf()": (with_law("rateOf(X)"), "reaction 'decay' uses rateOf()", "reactions' ids"),
    "rate rule": (
        sbml(parameters=VARIABLE, rules=[rule("k", 1, "rateRule")]),
        "rate rule for 'k'", "write the change as reactions",
    ),
    "algebraic rule": (
        sbml(parameters=VARIABLE, rules=[tag("algebraicRule", math("k - 1"))]),
        "algebraic rule", "write an assignment rule",
    ),
    "net rate": (
        sbml(reactions=[reaction("swap", ["X"], [], "k * ln(X / 3)", reversible=True)]),
        "reaction 'swap' is reversible", "two irreversible reactions",
    ),
    "net rate, reversible by default": (
        sbml(2, reactions=[reaction("swap", ["X"], [], "sin(X)", level=2, reversible=None)]),
        "reaction 'swap' is reversible", "two irreversible reactions",
    ),
    "fast": (
        sbml(2, reactions=[reaction("bind", ["X"], [], "X", level=2, fast=True)]),
        "reaction 'bind' is marked fast", 'fast="false"',
    ),
    "time against a count": (
        sbml(events=[event("late", "time > X", {"X": 5})]),
        "trigger of event 'late' depends on time", "compare time with constants",
    ),
    "time against a value that a count moves": (
        sbml(parameters=VARIABLE, events=[event("e", "time > k && X < 5", {"k": "k + 1"})]),
        "trigger of event 'e' depends on time", "compare time with constants",
    ),
    "fractional stoichiometry": (
        sbml(reactions=[reaction("half", [reference("X", 0.5)], [], "X")]),
        "species 'X' in reaction 'half' has the stoichiometry 0.5", "whole numbers",
    ),
    "varying stoichiometry": (
        sbml(
            rules=[rule("gain", "X")],
            reactions=[reaction("r", [], [reference("X", id="gain", constant=False)], "k")],
        ),
        "species 'X' in reaction 'r' has a stoichiometry that varies", "a reaction for each value",
    ),
    "moles": (sbml(species=[species("X", 1e-6)]), "'X' starts at 1e-06", "molecules_per_unit"),
    "fraction set by an event": (
        sbml(events=[event("dose", "time > 1", {"X": 0.3})]),
        "assignment to 'X' in event 'dose' gives 0.3", "model.molecules_per_unit",
    ),
    "priorities that matter": (
        sbml(events=[ranked("a", 1, 7), ranked("b", 2, 8)]),
        "event 'a' has a priority", "list the events in the order",
    ),
    "concentration set during a resize": (
        sbml(
            compartments=[compartment(constant=False)],
            species=[species("X", 10, hasOnlySubstanceUnits=False)],
            events=[event("split", "time > 1", {"X": 4, "cell": 2})],
        ),
        "event 'split' sets a concentration", "set its amount",
    ),
    "random draw": (
        with_law("draw(k)", functions=[function("draw", "lambda(m, m)", RANDOM_DRAW)]),
        "function definition 'draw' stands in for a random draw", "by a parameter",
    ),
    "distrib": (with_law("normal(X, 1)"), "random draw 'normal'", "by a parameter"),
    "comp": (with_package("comp", "true", "listOfSubmodels"), "package 'comp'", "flatten"),
    "fbc": (with_package("fbc", "false", "listOfObjectives"), "package 'fbc'", "no kinetics"),
    "qual": (with_package("qual", "true", "listOfTransitions"), "package 'qual'", "core SBML"),
}  # fmt: skip
INVALID = {
    "reaction 'decay' has no kinetic law": with_law(None),
    "reaction 'decay' uses 'q', which the file does not define": with_law("q * X"),
    "reaction 'decay' calls 'f', which the file does not define": with_law("f(X)"),
    "gives 'f' 2 argument(s), but it takes 1": with_law(
        "f(X, k)", functions=[function("f", "lambda(a, a)")]
    ),
    "function definition 'f' calls itself": with_law(
        "f(X)", functions=[function("f", "lambda(a, f(a))")]
    ),
    "function definition 'f' uses 'k'": with_law("f(X)", functions=[function("f", "lambda(a, k)")]),
    "parameter 'k' has no value": sbml(parameters=[parameter("k")]),
    "species 'X' has both": sbml(species=[species("X", 1, initialConcentration=1)]),
    "species 'X' starts at -1": sbml(species=[species("X", -1)]),
    "species 'X' starts at inf": sbml(species=[species("X", "INF")]),
    "species 'X' starts at 6e+23": sbml(species=[species("X", 6e23)]),
    "species 'X' lies in a compartment": sbml(species=[species("X", compartment="nucleus")]),
    "parameter 'X' shares its id": sbml(parameters=[parameter("k", 1), parameter("X", 1)]),
    "species 'Y' in reaction 'r' is not among": sbml(reactions=[reaction("r", ["Y"], [], "k")]),
    "species 'Y' in reaction 'r' is also set by a rule": sbml(
        species=[species("X"), species("Y")],
        rules=[rule("Y", "X")],
        reactions=[reaction("r", ["Y"], ["X"], "k")],
    ),
    "parameter 'k' is defined in a circle": sbml(parameters=VARIABLE, rules=[rule("k", "k + 1")]),
    "rule for 'k' is the second": sbml(parameters=VARIABLE, rules=[rule("k", 1), rule("k", 2)]),
    "rule for 'k' changes a constant": sbml(rules=[rule("k", "X")]),
    "initial assignment for 'k' competes": sbml(initial=[initial("k", 1), initial("k", 2)]),
    "initial assignment for 'q' names no species": sbml(initial=[initial("q", 1)]),
    "'k' in event 'e' changes a constant": sbml(events=[event("e", "X < 5", {"k": 1})]),
    "assignment to 'q' in event 'e' names no species": sbml(events=[event("e", "X < 5", {"q": 1})]),
    "event 'e' has no trigger": sbml(events=[tag("event", id="e", useValuesFromTriggerTime=True)]),
    "the model has no reactions": sbml(reactions=[]),
}  # fmt: skip


def refusal(folder, text):
    path = save(folder, text)
    with pytest.raises(InputError) as caught:
        read_sbml(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


@pytest.mark.parametrize("feature", UNSUPPORTED)
def test_unsupported_features(tmp_path, feature):
    text, element, advice = UNSUPPORTED[feature]
    message = refusal(tmp_path, text)
    assert re.search(rf"line \d+: .*{re.escape(element)}.*{re.escape(advice)}", message)


@pytest.mark.parametrize("cause", INVALID)
def test_invalid_models(tmp_path, cause):
    assert cause in refusal(tmp_path, INVALID[cause])


def test_the_line_is_that_of_the_element(tmp_path):
    text = UNSUPPORTED["rate rule"][0]
    line = text[: text.index("<rateRule")].count("\n") + 1
    assert f": line {line}: " in refusal(tmp_path, text)


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    text = sbml()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "pip install 'mfabc-hpc[sbml]'" in refusal(tmp_path, text)
