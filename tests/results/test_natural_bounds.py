import numpy as np
import pytest
from known_runs import pools_of, store_run

from mfabc_hpc.model.formula import ONE, Symbol, call
from mfabc_hpc.model.network import Division, Network, Reaction, TimedEvent
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.conclusion import summarise_group
from mfabc_hpc.results.prior_check import is_natural_bound

P, K, X, V = (Symbol(name) for name in "pkXv")


def network(law=K, burst=None, start=ONE, delay=None, **rest):
    birth = Reaction("birth", {}, {"X": 1}, law, False, burst, delay=delay)
    return Network({"X": start}, (birth,), **rest)


def hill(constant, power):
    return call(
        "/", call("^", X, power), call("+", call("^", constant, power), call("^", X, power))
    )


def setting(**assignments):
    return {"timed_events": (TimedEvent("drug", ONE, assignments),)}


@pytest.mark.parametrize(
    ("model", "lower", "upper", "natural"),
    [
        pytest.param(network(call("*", P, X)), 0, 1, [0], id="rate"),
        pytest.param(network(P), 1e-12, 100, [], id="rate kept off 0"),
        pytest.param(network(P), 0, 1e-15, [0], id="tiny rate"),
        pytest.param(network(call("+", P, call("*", K, X))), 0, 1, [0], id="basal rate"),
        pytest.param(network(call("/", K, P)), 0, 9, [0], id="lifetime"),
        pytest.param(network(call("*", call("-", 1, P), K)), 0, 1, [1], id="complement"),
        pytest.param(network(call("*", call("-", 1, P), P)), 0, 1, [0, 1], id="probability"),
        pytest.param(network(call("-", 1, P)), 0.1, 0.9, [], id="narrowed probability"),
        *[pytest.param(network(hill(P, n)), 0, 9, [0], id=f"Hill's K, {n}") for n in (1, 2, 2.5)],
        pytest.param(network(hill(K, P)), 0, 4, [], id="Hill's power"),
        pytest.param(network(call("exp", P)), 0, 1, [], id="logarithm of a rate"),
        pytest.param(network(burst=P), 1, 20, [1], id="burst"),
        pytest.param(network(burst=call("+", 1, P)), 0, 20, [0], id="burst above 1"),
        pytest.param(network(burst=P), 2, 20, [], id="large burst"),
        pytest.param(network(delay=P), 0, 5, [0], id="delay"),
        pytest.param(network(division=Division(P, ("X",))), 0, 60, [0], id="period"),
        pytest.param(network(V, variables={"v": P}), 0, 1, [0], id="variable"),
        pytest.param(network(V, variables={"v": K}, **setting(v=P)), 0, 1, [0], id="drugged rate"),
        pytest.param(network(**setting(X=call("*", P, X))), 0, 1, [0], id="survivors"),
        pytest.param(network(), 0, 1, [], id="outside the network"),
    ],
)
def test_a_bound_is_natural_where_the_model_ends(model, lower, upper, natural):
    parameter = Parameter("p", "uniform", lower, upper)
    draws = {"p": np.linspace(lower, upper), "k": np.array([2.0])}
    found = [bound for bound in (lower, upper) if is_natural_bound(model, draws, parameter, bound)]
    assert found == natural


@pytest.mark.parametrize("lower", [0, 1])
def test_a_count_ends_at_0_and_not_at_1(lower):
    parameter, draws = Parameter("p", "integer", lower, 9), {"p": np.full(5, lower), "k": [2.0]}
    assert is_natural_bound(network(start=P), draws, parameter, lower) == (lower == 0)


@pytest.mark.parametrize(
    ("mean", "warning"),
    [(0, "The data allow a value of 0 for k,"), (10, "k presses on its prior's upper bound, 10")],
)
def test_only_a_bound_that_could_be_moved_is_pressed_on(tmp_path, mean, warning):
    (pool,) = pools_of(store_run(tmp_path, mean=mean, rows=20_000, method="abc-smc"))
    (found,) = summarise_group(pool, {}).findings
    assert warning in found.message
