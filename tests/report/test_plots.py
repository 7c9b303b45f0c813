import numpy as np
import pytest
from matplotlib.figure import Figure

from mlis.report.details import Details, Limit


def panels(result):
    return {axes.get_title("left"): axes for axes in result.plot().axes}


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def with_failures(make_result, failed, ordinary, weight=None):
    count = len(next(iter(failed.values())))
    failures = {"weight": np.ones(count) if weight is None else weight}
    failures |= {f"input_{name}": values for name, values in failed.items()}
    return make_result(details=Details(failures=failures, ordinary=ordinary))


@pytest.mark.filterwarnings("error")
def test_the_figure_draws_whatever_the_names(full_result, make_result):
    figure = full_result(1e-200, names=("_é", "$\\frac{$"), text="$\\frac{$ > 1").plot()
    assert isinstance(figure, Figure) and len(figure.axes) == 7
    assert figure._repr_png_().startswith(b"\x89PNG")
    bare = make_result().plot()
    assert "3.27" in bare.get_suptitle() and bare._repr_png_()


def test_paths_are_in_the_users_units(make_result):
    details = Details(limit=Limit("trough(x)", 2, -1, "x"), horizon=8, worst_paths=np.array([[-3, 0.5, -np.inf]]))
    axes = panels(make_result(details=details))["Worst trajectories"]
    np.testing.assert_array_equal(line(axes, "the worst").get_xydata(), [[0, 5], [4, 1.5], [8, np.nan]])
    assert line(axes, "the level").get_ydata() == [2, 2] and axes.get_ylabel() == "x"


def test_a_score_that_never_moves_is_not_drawn(make_result):
    assert "Worst trajectories" not in panels(make_result(details=Details(worst_paths=np.full((3, 9), 0.5))))


def test_a_long_path_keeps_its_peak_and_loses_its_held_end(make_result):
    path = np.random.default_rng(0).normal(size=(1, 5000, 1))
    path[0, 1234], path[0, 3000:] = 9, 1
    failures = {"weight": np.ones(1), "path": path, "path_time": np.arange(5000.0)}
    axes = panels(make_result(details=Details(failures=failures)))["Paths to failure"]
    times, values = line(axes, "one of them").get_data()
    assert len(times) < 400 and values.max() == 9 and times[-1] == 3000


def test_the_unusual_entries_of_a_long_vector_are_the_ones_shown(make_result):
    ordinary, failed = np.random.default_rng(0).normal(size=(2, 200, 1000))
    failed[:, 701] += 3
    failed[:, 12] += 3 * np.sign(failed[:, 12])  # two modes, whose mean is ordinary
    fixed = np.full(200, 0.1)
    found = panels(with_failures(make_result, {"c": fixed, "x": failed}, {"c": fixed, "x": ordinary}))
    assert (found["Failure samples"].get_xlabel(), found["Failure samples"].get_ylabel()) == ("x[12]", "x[701]")
    assert 701 in line(found["Failures along a vector"], "failures").get_xdata()


def test_failures_are_drawn_by_their_weights(make_result):
    values = np.repeat([1.5, 9.5], 50)
    result = with_failures(make_result, {"a": values, "b": values}, {}, weight=np.repeat([9e-250, 1e-250], 50))
    assert np.mean(line(panels(result)["Failure samples"], "failures").get_xdata() == 1.5) == 0.9


def test_a_discrete_input_gets_a_bar_for_each_value(make_result):
    axes = panels(with_failures(make_result, {"n": np.array([3.0, 3, 3, 4])}, {"n": np.zeros(9)}))["Failure samples"]
    assert axes.patches[-1].get_data().values.tolist() == [0, 0, 0, 0.75, 0.25]
