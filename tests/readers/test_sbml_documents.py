"""An SBML file, however it was saved or damaged, gives the clean result or a clear error."""

import codecs
import gzip
import random
import re
from contextlib import suppress

import pytest
from sbml_files import (
    compartment,
    event,
    function,
    initial,
    parameter,
    reaction,
    rule,
    save,
    sbml,
    species,
    tag,
    with_law,
)

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.common import limits
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import MAX_DEPTH
from mfabc_hpc.readers.run_file.simulation import load_model
from mfabc_hpc.readers.sbml import document as inspection
from mfabc_hpc.readers.sbml import read_sbml

CLEAN = sbml(model={"name": "Zerfall in µm³"})
DECLARATION, _, BODY = CLEAN.partition("\n")


def declared(encoding):
    return CLEAN.replace("UTF-8", encoding)


def negated(depth):
    return with_law("<apply><minus/>" * depth + "<ci>X</ci>" + "</apply>" * depth)


def with_doctype(entities):
    return f"{DECLARATION}\n<!DOCTYPE sbml [{entities}]>\n" + BODY.replace("Zerfall", "&name;")


SAVED = {
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": declared("UTF-16").encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + declared("UTF-16").encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-16 after a blank line": ("\n" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Latin-1": declared("ISO-8859-1").encode("latin-1"),
    "Latin-1 that claims to be UTF-8": CLEAN.encode("latin-1"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no declaration": BODY,
    "blank lines first": "\n\n  " + CLEAN,
    "padding at the end": CLEAN + "\n\x1a\0\0",
    "comments": CLEAN.replace("<listOfSpecies>", "<listOfSpecies><!-- <species/> -->"),
    "a prefix": re.sub(r"<(/?)(?!math|apply|times|ci)(\w)", r"<\1s:\2", CLEAN).replace(
        "<s:sbml xmlns", "<s:sbml xmlns:s"
    ),
    "untidy notes": sbml(extra=tag("notes", "plain text") + tag("annotation", tag("species"))),
    "a package that is never used": sbml(
        root='xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" '
        'comp:required="true"'
    ),
}
DAMAGED = {
    "empty": (b"", "the file is empty"),
    "cut short": (CLEAN[:-40], r"line \d+: not well-formed XML"),
    "binary": (bytes(range(256)), "not well-formed XML|not text"),
    "archive": (gzip.compress(CLEAN.encode()), "unpack it"),
    "web page": ("<html><body/></html>", "not SBML: it begins with <html>"),
    "saved web page": ("<!DOCTYPE html>\n<html><br></html>", "not SBML"),
    "level 4": (CLEAN.replace('level="3"', 'level="4"'), "export the model as level 2 or 3"),
    "unknown version": (CLEAN.replace('version="2"', 'version="9"'), "not valid SBML"),
    "no model": (re.sub("(?s)<model.*</model>", "", CLEAN), "holds no <model>"),
    "unknown element": (sbml(extra=tag("listOfDelays")), "not valid SBML.*listOfDelays"),
    "misspelt attribute": (CLEAN.replace("stoichiometry", "stoich"), "not valid SBML.*stoich"),
    "misspelt attribute, level 2": (sbml(2).replace("stoichiometry", "stoich"), "stoich"),
    "decimal comma in an attribute": (CLEAN.replace('"0.5"', '"0,5"'), "not valid SBML.*value"),
    "decimal comma in math": (with_law("<cn>1,5</cn>"), "'1,5' is not a valid real number"),
    "fraction as an integer": (with_law('<cn type="integer">1.5</cn>'), "not a valid integer"),
    "huge integer": (
        with_law('<cn type="integer">60220000000000000000000</cn>'),
        'remove type="integer"',
    ),
    "stray text": (with_law("<apply><times/> 2 <ci>X</ci></apply>"), "stray text, '2'"),
    "long id": (CLEAN.replace("decay", "d" * 1000), "more than 200 characters"),
    "long name in math": (with_law("d" * 1000), "more than 200 characters"),
    "binary number": (with_law('<cn base="2">101</cn>'), "not in base 10"),
    "unknown operator": (with_law("<apply><gcd/><ci>X</ci><cn>2</cn></apply>"), "gcd"),
    "missing operand": (with_law("<apply><divide/><ci>X</ci></apply>"), "divide"),
    "two formulas in one": (with_law("<ci>X</ci><ci>k</ci>"), r"line \d+"),
    "two laws": (re.sub("(?s)<kineticLaw.*</kineticLaw>", r"\g<0>\g<0>", CLEAN), r"line \d+"),
    "entity": (with_doctype('<!ENTITY name "decay">'), "entities are not expanded"),
    "undefined entity": (CLEAN.replace("Zerfall", "&name;"), "undefined entity"),
    "deep math": (negated(100_000), "nested more than"),
    "math just too deep": (negated(MAX_DEPTH), "reaction 'decay'.*nested more than"),
    "deep notes": (sbml(extra=tag("notes", "<p>" * 100_000 + "</p>" * 100_000)), "nested more"),
    "long sum": (with_law(tag("apply", "<plus/>", "<ci>X</ci>" * 100_000)), "MathML elements"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, way):
    assert load_model(save(tmp_path, SAVED[way])) == load_model(save(tmp_path, CLEAN))


@pytest.mark.parametrize("fault", DAMAGED)
def test_a_damaged_file_gets_a_clear_error(tmp_path, fault):
    content, message = DAMAGED[fault]
    with pytest.raises(InputError, match=rf"model\.xml: .*({message})"):
        read_sbml(save(tmp_path, content))


def test_an_external_entity_is_not_read(tmp_path):
    other = tmp_path / "other.txt"
    other.write_text("content of another file")
    with pytest.raises(InputError, match="entities are not expanded") as caught:
        read_sbml(save(tmp_path, with_doctype(f'<!ENTITY name SYSTEM "{other.as_uri()}">')))
    assert other.read_text() not in str(caught.value)


def test_a_missing_file_a_folder_and_a_huge_file(tmp_path):
    with pytest.raises(InputError, match="cannot be read: No such file"):
        read_sbml(tmp_path / "model.xml")
    with pytest.raises(InputError, match=r"Is a directory|not a file"):
        read_sbml(tmp_path)
    with save(tmp_path, CLEAN).open("r+b") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match=r"larger than .* MiB"):
        read_sbml(tmp_path / "model.xml")


def test_too_many_elements(tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "MAX_XML_ELEMENTS", 1000)
    with pytest.raises(InputError, match="more than 1,000 XML elements"):
        read_sbml(save(tmp_path, sbml(extra=tag("notes", "<p/>" * 1000))))


@pytest.mark.parametrize(
    ("kind", "element", "limit"),
    [
        ("species", species("X"), limits.MAX_SPECIES),
        ("reactions", tag("reaction"), limits.MAX_REACTIONS),
        ("events", tag("event"), limits.MAX_EVENTS_IN_MODEL),
        ("parameters", parameter("k"), limits.MAX_PARAMETERS),
        ("compartments", compartment(), limits.MAX_PARAMETERS),
    ],
    ids=lambda value: str(value).split()[0],
)
def test_too_many_of_a_kind(tmp_path, kind, element, limit):
    with pytest.raises(InputError, match=f"more than {limit:,} {kind}"):
        read_sbml(save(tmp_path, sbml(**{kind: [element] * (limit + 1)})))


@pytest.mark.slow
def test_definitions_that_double_at_each_step_are_refused(tmp_path):
    functions = [function(f"f{i}", f"lambda(a, f{i + 1}(a) + f{i + 1}(a + 1))") for i in range(40)]
    by_functions = with_law("f0(X)", functions=[*functions, function("f40", "lambda(a, a)")])
    by_rules = with_law(
        "p0",
        parameters=[parameter(f"p{i}", constant=False) for i in range(41)],
        rules=[*(rule(f"p{i}", f"p{i + 1} * p{i + 1}") for i in range(40)), rule("p40", "X")],
    )
    for text in (by_functions, by_rules):
        with pytest.raises(InputError, match=r"more than [\d,]+ terms"):
            read_sbml(save(tmp_path, text))


def test_the_deepest_formula_that_is_read_also_simulates(tmp_path):
    simulated = simulate(save(tmp_path, negated(MAX_DEPTH - 2)), [0, 100], n=4)
    assert simulated.mean[:, 0].tolist() == [10, 0]


@pytest.mark.parametrize("level", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_any_edit_gives_a_model_or_an_input_error(tmp_path, level):
    text = sbml(
        level,
        functions=[function("f", "lambda(a, b, a / (b + 2.5))")],
        species=[species("X", 10, hasOnlySubstanceUnits=False), species("Y")],
        parameters=[parameter("k", 0.5, constant=False), parameter("p", constant=False)],
        initial=[initial("Y", "4 * k")],
        rules=[rule("p", "piecewise(1, time > 3, X)")],
        reactions=[reaction("r", ["X"], ["Y"], "f(k * p, v) * X", {"v": 2}, level)],
        events=[event("e", "Y > 5", {"k": "k / 2", "Y": 0}, level=level)],
    )
    places = [
        found.span(1)
        for pattern in (r'"([^"]*)"', r'( \w+="[^"]*")', r"> (\S+) <", r"(<\w+/>)")
        for found in re.finditer(pattern, text)
    ]
    places += [found.span(1) for found in re.finditer(r"(?s)(?=(<(\w+)\b.*?</\2>))", text)]
    words = ["", "", "0", "-1", "INF", "NaN", "1e999", "X", "k", "r", "cell", "f", "true", "false"]
    choose, read = random.Random(level).choice, 0
    for _ in range(300):
        (first, last), other = choose(places), slice(*choose(places))
        new = choose([choose(words), text[other], 2 * text[first:last]])
        with suppress(InputError):
            read += bool(load_model(save(tmp_path, text[:first] + new + text[last:])))
    assert 0 < read < 300
