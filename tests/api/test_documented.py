"""Everything public says what it takes, what it returns and what it raises."""

import inspect
import re
import sys
from pathlib import Path

import pytest

import mfabc_hpc as mfabc

REFERENCE = (Path(__file__).parents[2] / "docs" / "interface.md").read_text(encoding="utf-8")
PUBLIC = {name: getattr(mfabc, name) for name in mfabc.__all__}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}


def result_type(function):
    annotation = inspect.signature(function).return_annotation
    if isinstance(annotation, str):
        return vars(sys.modules[function.__module__]).get(annotation)
    return annotation


CLASSES = {
    each.__name__: each
    for each in (*PUBLIC.values(), *map(result_type, FUNCTIONS.values()))
    if inspect.isclass(each) and each.__module__.startswith("mfabc_hpc")
}
METHODS = {
    f"{owner}.{name}": method
    for owner, each in CLASSES.items()
    for name, method in inspect.getmembers(each, inspect.isfunction)
    if f"`{name}(" in REFERENCE
}


def faults_of(function):
    signature, text = inspect.signature(function), inspect.getdoc(function) or ""
    sections = dict(re.findall(r"^(\w+):\n((?:    .+\n?)+)", text, re.MULTILINE))
    described = re.findall(r"^    \**(\w+): \S", sections.get("Args", ""), re.MULTILINE)
    arguments = [name for name in signature.parameters if name != "self"]
    returned = signature.return_annotation
    faults = {
        "purpose": not re.match(r"[^\n]+\.(\n|$)", text),
        "arguments": sorted(described) != sorted(arguments),
        "result": "Returns" not in sections,
        "errors": not re.match(r"    \w+: \S", sections.get("Raises", "")),
        "type": returned is signature.empty or str(returned) in ("Any", "typing.Any"),
    }
    return {fault for fault, is_found in faults.items() if is_found}


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_a_function_documents_its_arguments_result_and_errors(name):
    assert faults_of((FUNCTIONS | METHODS)[name]) == set()


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_says_what_it_is_for(name):
    assert re.match(r"[^\n]+\.(\n|$)", vars(CLASSES[name])["__doc__"] or "")


def test_the_methods_of_results_are_checked_too():
    assert {"Run.posterior", "Summaries.to_dataframe", "Simulated.to_csv"} <= METHODS.keys()


def test_each_fault_is_found():
    def bare(problem):
        pass

    assert faults_of(bare) == {"purpose", "arguments", "result", "errors", "type"}
