"""A run file that takes its model from SBML."""

import sys

import pytest
from stated_problems import from_run_file

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Number, Symbol
from mfabc_hpc.model.formula_text import format_formula
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.readers.run_file.simulation import load_model

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies>
  <species id="X" compartment="cell" initialAmount="10" hasOnlySubstanceUnits="true"/>
</listOfSpecies>
<listOfParameters><parameter id="decay" value="0.5"/><parameter id="gain" value="3"/>
</listOfParameters>
<listOfReactions><reaction id="loss" reversible="false">
  <listOfReactants><speciesReference species="X"/></listOfReactants>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
    <apply><times/><ci>decay</ci><apply><times/><ci>gain</ci><ci>X</ci></apply></apply>
  </math></kineticLaw>
</reaction></listOfReactions>
</model></sbml>
"""
RUN_FILE = """
model.sbml = "model.xml"
parameters.decay = { prior = "uniform", lower = 0, upper = 1 }
data.file = "table.csv"
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.xml").write_text(SBML)
    return tmp_path


def test_parameters_override_by_id(folder):
    stated = from_run_file(folder, RUN_FILE).network
    changed = from_run_file(folder, RUN_FILE, ["parameters.gain=4", "parameters.X=20"]).network
    assert format_formula(stated.reactions[0].law) == "decay * (3 * X)"
    assert format_formula(changed.reactions[0].law) == "decay * (4 * X)"
    assert (stated.species, changed.species) == ({"X": Number(10)}, {"X": Number(20)})


def test_an_initial_count_can_be_inferred(folder):
    problem = from_run_file(folder, RUN_FILE, ['parameters.X={prior="integer", lower=1, upper=9}'])
    assert problem.network.species == {"X (current)": Symbol("X")}
    assert problem.experiment.observables == {"X": Symbol("X (current)")}


def test_start_time_and_events_are_added(folder):
    overrides = ["model.start_time=-5", "model.events=[{time=0, set={gain=0}}]"]
    network = from_run_file(folder, RUN_FILE, overrides).network
    assert (network.start_time, network.variables) == (-5, {"gain": Number(3)})
    assert network.timed_events[0].assignments == {"gain": Number(0)}


def test_sbml_alone_is_a_model_but_not_a_problem(folder):
    model = load_model(folder / "model.xml", ["parameters.gain=2"])
    assert format_formula(model.network.reactions[0].law) == "0.5 * (2 * X)"
    with pytest.raises(InputError, match=r"naming it in a run file's model\.sbml"):
        load_problem(folder / "model.xml")


@pytest.mark.parametrize("value", ["4", '{prior="uniform", lower=0, upper=9}'])
def test_a_misspelt_id_is_refused(folder, value):
    with pytest.raises(InputError, match="nothing uses it; did you mean 'gain'"):
        from_run_file(folder, f"{RUN_FILE}parameters.gian = {value}")


def test_a_missing_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r"pip install 'mfabc-hpc\[sbml\]'"):
        from_run_file(folder, RUN_FILE)
