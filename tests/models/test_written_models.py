"""Reading expression models and ODEs."""

import pytest

import mlis

VALUES = {"a": [1.0, 2.0], "v": [[1.0, 0.0], [3.0, 4.0]]}
DECAY = {"x": {"start": "a", "rate": "-x"}}


def problem(model, event="y <= 0", **constants):
    inputs = {"a": mlis.Normal(mean=0, std=1), "v": mlis.Normal(mean=[0, 0], std=1)}
    return mlis.Problem(inputs=inputs, model=model, event=event, constants=constants)


def test_later_outputs_use_earlier_ones():
    model = {"expression": {"size": "norm(v)", "big": "size > k", "w": "v*big", "fixed": 7}}
    found = problem(model, "big and sum(w) > fixed", k=2).evaluate(VALUES)
    assert {name: y.tolist() for name, y in found.items()} == {"big": [0, 1], "w": [[0, 0], [3, 4]], "fixed": [7, 7]}


def test_a_fingerprint_follows_the_model_and_not_its_spelling():
    def of(rate, horizon=1, name="x", **constants):
        model = {"ode": {name: {"start": "a", "rate": rate}}, "horizon": horizon}
        return problem(model, f"peak({name}) > 1", **constants).model.fingerprint

    assert of("-2*x") == of("-k * z", name="z", k=2)
    assert len({of("-2*x"), of("-k*x", k=3), of("-2*x", horizon=2)}) == 3


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({}, "one of the keys"),
        ({"expresion": "a"}, "Did you mean 'expression'"),
        ({"expression": "a", "python": "f.py:f"}, "of one kind"),
        ({"expression": None}, "expected an expression"),
        ({"expression": {}}, "model.expression: .*no outputs"),
        ({"expression": {"p": "q", "q": "a"}}, "model.expression.p: .*unknown name 'q'"),
        ({"expression": {"a": "1"}}, "already in use"),
        ({"expression": {"y": "v[2]"}}, "model.expression.y: the index"),
        ({"ode": DECAY}, "'horizon' is missing"),
        ({"ode": DECAY, "horizon": 0}, "model.horizon: .*above 0"),
        ({"ode": DECAY, "horizon": "a"}, "not an input"),
        ({"ode": DECAY, "horizon": 1, "rtol": 0.5}, "model.rtol"),
        ({"ode": DECAY, "horizon": 1, "start": 0}, "its own start"),
        ({"ode": DECAY | {"horizon": 1}}, "horizon"),
        ({"ode": {}, "horizon": 1}, "no states"),
        ({"ode": [DECAY], "horizon": 1}, "model.ode: expected the states"),
        ({"ode": lambda t, x: x, "horizon": 1}, "'start' is missing"),
        ({"ode": lambda x: x, "horizon": 1, "start": 0}, r"rhs\(t, x\)"),
        ({"ode": {"x": "-x"}, "horizon": 1}, "model.ode.x: expected keys"),
        ({"ode": {"x": {"start": 0}}, "horizon": 1}, "'rate' is missing"),
        ({"ode": {"t": DECAY["x"]}, "horizon": 1}, "'t'"),
        ({"ode": {"a": DECAY["x"]}, "horizon": 1}, "already in use"),
        ({"ode": {"x": {"start": "t", "rate": 0}}, "horizon": 1}, "changes in time"),
        ({"ode": {"x": {"start": "v", "rate": [1, 2, 3]}}, "horizon": 1}, "vector of 3, but x is a vector of 2"),
        ({"ode": {"x": {"start": 0, "rate": "peak(x)"}}, "horizon": 1}, "belongs in the event"),
        ({"ode": DECAY, "horizon": 1, "terms": {"x": 1}}, "already in use"),
    ],
)
def test_a_faulty_model_is_refused_by_its_key(model, message):
    with pytest.raises(mlis.InputError, match=message):
        problem(model)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("x > 1", "say when"),
        ("max(x) > 1", "say when"),
        ("a > 1", "does not look at the ODE"),
        ("peak(x*v) > 1", "needs single numbers"),
        ("peak(x, 0, 2) > 1", "between 0 and the horizon"),
        ("peak(x, 0.6, 0.5) > 1", "must run forwards"),
        ("peak(x, 0, x) > 1", "nothing that changes in time"),
        ("peak(x - final(x)) > 1", "cannot be nested"),
    ],
)
def test_a_faulty_event_over_time_is_refused(event, message):
    with pytest.raises(mlis.InputError, match=f"^event: .*{message}"):
        problem({"ode": DECAY, "horizon": 1}, event)


def test_time_is_an_ordinary_name_only_without_time():
    assert problem("a*t", t=3).evaluate(VALUES)["y"].tolist() == [3, 6]
    with pytest.raises(mlis.InputError, match=r"constants\.t: 't' is the time"):
        problem({"ode": DECAY, "horizon": 1}, "peak(x) > 1", t=3)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ({"ode": "f.py:rhs", "horizon": 1}, [{"rtol": 1e-4}, {"atol": 1e-3}, {"switches": [0.5]}, {"horizon": 2}]),
        ({"chain": "f.py:step", "noise": 1, "steps": 2}, [{"noise": 2}, {"steps": 3}, {"start": "2*a"}]),
    ],
)
def test_the_identity_of_a_model_with_time_follows_its_whole_file_and_its_settings(tmp_path, model, changes):
    def identity(top="K = 1", **change):
        (tmp_path / "f.py").write_text(f"{top}\ndef rhs(t, x): return K*x\ndef step(i, x, z): return K*x + z\n")
        inputs, whole = {"a": mlis.Normal(mean=0, std=1)}, model | {"start": "a"} | change
        return mlis.Problem(inputs=inputs, model=whole, event="peak(x) > 3", folder=tmp_path).model.identity

    assert identity() == identity("K = 1  # per second")
    assert len({identity(), identity("K = 2"), *(identity(**change) for change in changes)}) == 2 + len(changes)
