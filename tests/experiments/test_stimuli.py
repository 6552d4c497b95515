"""When a stimulus acts: not before the start, at times equal but for rounding, and as a formula.

The gene is made at a rate that varies and decays at the rate 1, so its count is Poisson with a mean
that is known in closed form. Every engine must give it.
"""

import math

import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.steadiness import stimulus_findings, why_unsettled

CELLS = 4000
TIMES = np.array([0.0, 1.0, 2.0])
K = {"prior": "log-uniform", "lower": 0.1, "upper": 100, "reference": 10}
SWITCHED_ON = 11 - 10 * np.exp(-TIMES)  # 1, 7.32 and 9.65


def gene(rate, times=TIMES, means=None, parameters=(), model=(), design="snapshot", **tables):
    reactions = [{"equation": "-> RNA", "rate": rate}, {"equation": "RNA ->", "rate": 1}]
    means = [5.0] * len(times) if means is None else list(means)
    return mfabc.make_problem(
        model={"species": {"RNA": 0}, "reactions": reactions, **dict(model)},
        parameters={"k": K, **dict(parameters)},
        data={"time": list(times), "mean": means, "variance": means, "n": 200, "design": design},
        **tables,
    )


def steady(rate, start=0.0, model=(), **others):
    model = {"steady_state": True, "start_time": start, **dict(model)}
    return gene(rate, start + TIMES, model=model, **others)


def light(times, values, interpolation="step"):
    return {"light": {"time": times, "value": values, "interpolation": interpolation}}


def assert_means(problem, expected):
    """By simulation, and by the moment equations, both alone and in lanes."""
    times = [point.time for point in problem.experiment.points]
    simulated = mfabc.simulate(problem, times, CELLS).mean[:, 0]
    assert (abs(simulated - expected) <= 4.5 * np.sqrt(np.array(expected) / CELLS)).all(), simulated
    planned = plan(problem.network, problem.names, problem.experiment)
    for is_rough, tolerance in (False, 1e-5), (True, 3e-3):
        engine = moment_engine(*planned, keep_all, with_variances=True, is_rough=is_rough)
        ((_, _, statistics),) = engine.in_batches(np.array([[10.0]]))
        assert statistics[0, ::2] == pytest.approx(expected, rel=tolerance, abs=1e-9)


@pytest.mark.parametrize(
    "stimulus", ["(time >= 0)", "ifelse(time < 0, 0, 1)", "(1 + floor(time / 24))"]
)
def test_cells_settle_before_a_formula_switches_on(stimulus):
    assert_means(steady(f"k * (0.1 + {stimulus})"), SWITCHED_ON)


@pytest.mark.parametrize(("start", "step"), [(0.0, 0.0), (0.1 + 0.2, 0.3)])
def test_cells_settle_before_an_input_steps(start, step):
    problem = steady("k * (0.1 + light)", start, inputs=light([-30, step, 10], [0, 1, 1]))
    assert_means(problem, SWITCHED_ON)
    assert stimulus_findings(problem) == []


SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
<listOfSpecies><species id="RNA" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfParameters><parameter id="k" value="10"/></listOfParameters>
<listOfReactions><reaction id="making" reversible="false">
<listOfProducts><speciesReference species="RNA"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><piecewise>
<piece><apply><plus/><ci>k</ci><cn>1</cn></apply><apply><geq/>
<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>
<cn>0</cn></apply></piece><otherwise><cn>1</cn></otherwise></piecewise></math></kineticLaw>
</reaction><reaction id="decay" reversible="false">
<listOfReactants><speciesReference species="RNA"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>RNA</ci></math></kineticLaw>
</reaction></listOfReactions></model></sbml>"""


def test_cells_settle_before_an_sbml_model_switches_on(tmp_path):
    (tmp_path / "gene.xml").write_text(SBML)
    problem = mfabc.make_problem(
        model={"sbml": str(tmp_path / "gene.xml"), "steady_state": True},
        parameters={"k": K},
        data={"time": TIMES, "mean": SWITCHED_ON, "variance": SWITCHED_ON, "n": 200},
    )
    assert_means(problem, SWITCHED_ON)


@pytest.mark.parametrize("rate", ["k * floor(time / 24)", "k * (0.1 + floor(time / 24))"])
def test_a_rate_that_was_negative_before_the_start_settles_as_it_is_then(rate):
    assert_means(steady(rate), [1.0 if "0.1" in rate else 0.0] * 3)


def test_a_burn_in_too_ends_before_the_step():
    """Bursts of one molecule change nothing, but rule out the exact stationary law."""
    making = {"equation": "-> RNA", "rate": "k * (0.1 + light)", "burst": 1}
    model = {"reactions": [making, {"equation": "RNA ->", "rate": 1}]}
    assert_means(steady("", model=model, inputs=light([-30, 0, 10], [0, 1, 1])), SWITCHED_ON)


def test_what_is_continuous_at_the_start_keeps_its_value():
    rate = "k * (0.1 + light * (sqrt(time) < 9))"
    assert_means(steady(rate, inputs=light([-30, 0, 10], [0, 1, 1], "linear")), [11, 11, 11])


def test_an_input_that_says_nothing_of_the_past_is_pointed_out():
    problem = steady("k * (0.1 + light)", inputs=light([0, 1, 9], [1, 0, 0]))
    assert [each.code for each in stimulus_findings(problem)] == ["input-on-before-start"]
    assert stimulus_findings(steady("k * light", inputs=light([0, 1, 9], [0, 1, 1]))) == []


def test_a_dose_that_holds_throughout_is_told_to_be_an_event():
    def codes(means, rate="k * (0.1 + dose)", **others):
        problem = steady(rate, means=means, parameters={"dose": 1}, **others)
        return [each.code for each in stimulus_findings(problem)]

    assert codes(SWITCHED_ON) == ["nothing-can-change"]
    assert codes(SWITCHED_ON, "k * light", inputs=light([-1, 5], [1, 0])) == ["nothing-can-change"]
    assert codes([10.7, 11.4, 11]) == []
    assert codes(SWITCHED_ON, model={"events": [{"time": 0, "set": {"dose": 2}}]}) == []
    assert codes(SWITCHED_ON, "k * dose * (1 + time)") == []


@pytest.mark.parametrize("design", ["snapshot", "tracked"])
@pytest.mark.parametrize(
    ("event", "time", "dose"),
    [(0.9, 0.3 * 3, 100), ("0.1 + 0.8 + 2e-16", 0.9, 100), (0.9, 0.8999, 0)],
)
def test_an_event_is_seen_at_a_time_that_differs_only_by_rounding(event, time, dose, design):
    model = {"events": [{"time": event, "set": {"RNA": "RNA + 100"}}]}
    times = np.array([0.3, time])
    assert_means(gene("k", times, model=model, design=design), 10 * -np.expm1(-times) + [0, dose])


@pytest.mark.parametrize(
    ("jump", "seen"), [("light", 1), ("(time >= 0.9)", 1), ("(0.9 > time)", 0), ("(time > 0.9)", 0)]
)
def test_an_observable_sees_a_jump_at_a_time_that_differs_only_by_rounding(jump, seen):
    problem = gene("0 * k", [0.3 * 3], inputs=light([0, 0.9, 2], [0, 1, 1]))
    problem = mfabc.load_problem(problem, {"data.observe": f"RNA + {jump}"})
    for time in 0.3 * 3, 0.9, 0.9000000000000001:
        assert mfabc.simulate(problem, [time], 2).mean[0, 0] == seen


def test_events_whose_times_differ_only_by_rounding_keep_their_order():
    events = [{"time": 0.1 + 0.2, "set": {"RNA": 0}}, {"time": 0.3, "set": {"RNA": "RNA + 100"}}]
    expected = 10 + 90 * math.exp(-0.7)
    assert_means(gene("k", [1.0], model={"events": events}), [expected])


def test_simulated_times_that_differ_only_by_rounding_are_one():
    problem = gene("k", [1.0], model={"start_time": 0.1 + 0.2})
    simulated = mfabc.simulate(problem, [0.3, 0.9, 0.3 * 3], 10)
    assert simulated.times.tolist() == [0.1 + 0.2, 0.9]


def test_a_sine_gives_its_closed_form():
    times = TIMES[1:]
    expected = 10 + 5 * (np.sin(times) - np.cos(times)) - 5 * np.exp(-times)
    assert expected == pytest.approx([9.67, 15.95], abs=0.005)
    assert_means(gene("k * (1 + sin(time))", times), expected)
    assert_means(gene("k * (1 + cos(time - pi / 2))", times), expected)


def test_a_short_pulse_is_not_missed():
    expected = 1000 * (math.exp(0.51) - math.exp(0.5)) * np.exp(-TIMES[1:])
    assert_means(gene("ifelse((time > 0.5) * (time <= 0.51), 100 * k, 0)", TIMES[1:]), expected)


def test_a_file_keeps_its_own_meaning_of_the_new_names():
    problem = gene("k * pi * sin / ifelse", parameters={"pi": 3, "sin": 2, "ifelse": 6})
    assert mfabc.simulate(problem, [1], 50).to_csv() == mfabc.simulate(gene("k"), [1], 50).to_csv()


def test_a_switch_is_named_as_the_reason_why_cells_do_not_settle():
    def switch(propensity):
        making = {"equation": "-> RNA", "propensity": propensity}
        return steady("", model={"reactions": [making, {"equation": "RNA ->", "rate": 1}]})

    bistable = switch("3 + 19 * RNA^4 / (k^4 + RNA^4)")
    explanation = why_unsettled(bistable, simulates=True, failed=np.array([[12.5]]))
    assert "several states of rest" in explanation
    assert "max_events" not in explanation
    assert why_unsettled(bistable, simulates=True, failed=np.array([[50.0]])) is None
