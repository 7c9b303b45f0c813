import re

import pytest

import mlis
from mlis.inputs.joint import Inputs

UNIT = {"dist": "normal", "mean": 0, "std": 1}
FIELD = {**UNIT, "dist": "gaussian-field", "kernel": "exponential", "length": 1, "grid": [0, 1, 2], "terms": 2}
VECTOR = {"dist": "normal", "mean": 0}
FIT = {"fit": {"values": [-1, 2, 3.5]}}


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"dist": "gumble"}, "x.dist: unknown distribution 'gumble'. Did you mean 'gumbel'?"),
        ({"dist": "describe"}, "and the names in scipy.stats"),
        ({"dist": "vonmises", "kappa": 1}, "Use vonmises_line"),
        ({"dist": "exponential", "rate": 1, "mean": 1}, "an exponential input takes rate; or mean"),
        ({"dist": "exponential", "rate": 0}, "x.rate: it must be positive"),
        ({"dist": "weibull", "shape": -1, "scale": 1}, "x.shape: it must be positive"),
        ({"dist": "weibull", "shape": "two", "scale": 1}, "x.shape: expected a number"),
        ({"dist": "weibull", "shap": 1, "scale": 1}, "Did you mean 'shape'?"),
        ({"dist": "gamma", "shape": 1, "mean": 1}, "takes shape and scale; or mean and std"),
        ({"dist": "gamma", "shape": [1, 2], "scale": [1, 2, 3]}, "shape gives 2, scale gives 3"),
        ({"dist": "gumbel", "mean": 1, "std": -1}, "x.std: a spread cannot be negative"),
        ({"dist": "beta", "a": 1}, "the key 'b' is missing"),
        ({"dist": "bernoulli", "p": 1.5}, "there is no bernoulli law with p = 1.5"),
        ({"dist": "poisson", "mu": 1, "loc": 0.5}, "whole number"),
        ({"dist": "geom", "p": 1e-18}, "counts are too large"),
        ({"dist": "binom", "n": 1e17, "p": 0.5}, "counts are too large"),
        ({"dist": "genextreme", "xi": 1}, "unknown key 'xi'"),
        (UNIT | {"truncate": 0}, "x.truncate: expected [low, high]"),
        (UNIT | {"truncate": [2, 1]}, "low end must be below"),
        (UNIT | {"truncate": [0, "inf"]}, "x.truncate[1]: 'inf' is read as text"),
        (UNIT | {"truncate": [0, float("nan")]}, "finite number"),
        (UNIT | {"std": 0, "truncate": [1, 2]}, "always 0, which is outside"),
        ({"dist": "exponential", "mean": 1, "truncate": [-2, -1]}, "no probability from -2 to -1"),
        ({"dist": "poisson", "mu": 1, "truncate": [1.2, 1.8]}, "no probability"),
        (VECTOR | {"cov": 0.1}, "For a coefficient of variation use cv"),
        (VECTOR | {"cov": [1, 2]}, "square matrix"),
        (VECTOR | {"cov": [[1, 0.5], [0.4, 1]]}, "x.cov[0][1]: 0.5 differs from its mirror image"),
        (VECTOR | {"cov": [[1, 2], [2, 1]]}, "larger than the two variances allow"),
        (VECTOR | {"cov": [[1, 0], [0, -1]]}, "variance cannot be negative"),
        (VECTOR | {"cov": [[1, 1], [1, 1]]}, "a function of the rest"),
        (VECTOR | {"cov": [[1, 0], [0, 1]], "mean": [1, 2, 3]}, "lengths differ"),
        (VECTOR | {"cov": [[1, 0], [0, 1]], "truncate": [0, 1]}, "Give std instead of cov"),
        (FIELD | {"kernel": "matern"}, "x.kernel: unknown kernel"),
        (FIELD | {"terms": 4}, "3 points has no more terms"),
        (FIELD | {"grid": [0, 0, 0]}, "the first 1 terms hold all"),
        (FIELD | {"grid": {"low": 0, "high": 1}}, "x.grid: give either cells"),
        (FIELD | {"grid": {"low": 0, "high": 1, "cells": 10**30}}, "the limit is 5,000"),
        (FIELD | {"grid": 10}, "expected a list of points"),
        (FIELD | {"mean": [1, 2]}, "one for each of the 3 points"),
        (FIELD | {"truncate": [0, 1]}, "a field cannot be cut"),
        ({"dist": "empirical", "file": "absent.csv"}, "as file and column"),
        ({"dist": "empirical", "file": "absent.csv", "column": "a"}, "x.file: there is no file absent.csv"),
        ({"dist": "empirical", "file": 5, "column": "a"}, "x.file: expected text"),
        (UNIT | FIT, "x.mean: the fit finds this parameter"),
        ({"dist": "lognormal"} | FIT, "x.fit: a lognormal variable is positive, but the data hold -1"),
        ({"dist": "beta"} | FIT, "lies between 0 and 1"),
        ({"dist": "genpareto", "loc": 0} | FIT, "could be fitted"),
        ({"dist": "binom"} | FIT, "only bernoulli and poisson"),
        ({"dist": "normal", "fit": {"values": [2, 2, 2]}}, "all are 2"),
        ({"dist": "normal", "fit": "data.csv"}, "x.fit: expected keys and values"),
    ],
)
def test_a_bad_law_is_refused(law, message):
    with pytest.raises(mlis.InputError, match=re.escape(message)):
        Inputs({"x": law})


def test_a_class_says_how_to_read_data():
    with pytest.raises(mlis.InputError, match="give the input as a mapping"):
        mlis.Gumbel(fit={"file": "a.csv", "column": "a"})


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({"a": "b"}, "correlation: expected a list"),
        (["a", "b", 0.3], "One pair is written [[R, F, 0.3]]"),
        ([["a", "rian", 0.3]], "'rian' is not an input. Did you mean 'rain'?"),
        ([["a", 1, 0.3]], "expected the name of an input"),
        ([["a", "a", 0.3]], "paired with itself"),
        ([["a", "b", 0.3], ["b", "a", 0.3]], "correlation[1]: the correlation of b and a is given twice"),
        ([["a", "b", 30]], "between -1 and 1"),
        ([["a", "b", 1]], "Compute one from the other"),
        ([["a", "b", "high"]], "expected a number"),
        ([["a", "v", 0.3]], 'from "v[0]" to "v[1]"'),
        ([["a", "v[2]", 0.3]], 'from "v[0]" to "v[1]"'),
        ([["a[0]", "b", 0.3]], "a is a single number"),
        ([["v[0]", "v[1]", 0.3]], "already given by the cov of v"),
        ([["a", "z[0]", 0.3]], "z is a field"),
        ([["a", "wild", 0.3]], "wild has no finite, positive variance"),
        ([["rain", "sun", -0.8]], "rain and sun cannot have a correlation of -0.8"),
        ([["rain", "sun", -0.65]], "between -0.6449 and 1"),
        ([["a", "b", 0.8], ["b", "v[0]", 0.8], ["a", "v[0]", -0.8], ["rain", "sun", 0.5]], "of a, b, v[0] cannot all"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, message):
    laws = {"a": UNIT, "b": UNIT, "v": VECTOR | {"cov": [[1, 0], [0, 1]]}, "z": FIELD, "wild": mlis.StudentT(df=2)}
    laws |= {"rain": mlis.Exponential(mean=3), "sun": mlis.Exponential(mean=5)}
    with pytest.raises(mlis.InputError, match=re.escape(message)):
        Inputs(laws, correlation)


def test_a_bad_correlation_is_reported_with_its_line(tmp_path):
    (tmp_path / "p.yaml").write_text(
        "inputs:\n  x: {dist: exponential, mean: 3, size: 3}\n"
        'correlation:\n  - ["x[0]", "x[1]", 0.2]\n  - ["x[0]", "x[2]", -0.9]\n'
        "model: {expression: sum(x)}\nevent: y > 50\n"
    )
    with pytest.raises(mlis.InputError, match=re.escape("line 5: correlation[1]: x[0] and x[2] cannot")):
        mlis.load(tmp_path / "p.yaml")
