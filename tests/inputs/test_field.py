import json
import math

import numpy as np
import pytest
import torch

import mlis
from mlis.inputs.joint import Inputs


def modes(inputs):
    """The field that each term adds, as rows."""
    units = torch.eye(inputs.dimension, dtype=torch.float64)
    return (inputs.from_standard(units)["z"] - inputs.from_standard(0 * units)["z"]).numpy()


def test_the_field_of_the_diffusion_example():
    var = math.log(1.01)
    grid = {"low": 0, "high": 1, "cells": 512}
    field = mlis.GaussianField(mean=-var / 2, var=var, kernel="Exponential", length=0.01, grid=grid, terms=150)
    inputs = Inputs({"z": field})
    assert (inputs.dimension, inputs.shapes, inputs.columns) == (150, {"z": (512,)}, {"z": slice(0, 150)})
    eigenvalues = np.square(modes(inputs)).mean(1)
    assert eigenvalues[0] == pytest.approx(1.9945e-4, rel=1e-4)
    assert eigenvalues.sum() / var == pytest.approx(0.8762, rel=1e-4)
    assert (np.diff(eigenvalues) < 0).all()
    assert (modes(inputs)[:, 0] > 0).all()


@pytest.mark.parametrize(
    ("kernel", "at_one_length"),
    [("exponential", 0.367879), ("squared-exponential", 0.606531), ("matern-3/2", 0.483358), ("matern-5/2", 0.523994)],
)
@pytest.mark.parametrize("grid", [{"low": 0, "high": 10, "points": 3}, [0, 5, 7], [[0, 0], [3, 4], [9, 1]]])
def test_all_the_terms_give_the_kernel(kernel, at_one_length, grid):
    field = mlis.GaussianField(mean=[1, 2, 3], std=[2, 3, 1], kernel=kernel, length=5, grid=grid, terms=3)
    rows = modes(Inputs({"z": field}))
    np.testing.assert_allclose((rows.T @ rows)[0, :2], [4, 6 * at_one_length], rtol=1e-5)


def test_a_field_round_trips_beside_other_inputs():
    field = {"dist": "gaussian-field", "mean": 2, "cv": 0.1, "kernel": "matern-3/2", "length": 0.3, "terms": 4}
    field["grid"] = {"low": 0, "high": 1, "cells": 20}
    inputs = Inputs({"frozen": field | {"cv": 0}, "z": field, "a": mlis.Normal(mean=0, std=1)})
    points = torch.from_numpy(np.random.default_rng(0).standard_normal((6, 5)))
    values = Inputs.from_description(json.loads(json.dumps(inputs.describe()))).from_standard(points)
    assert (values["frozen"] == 2).all()
    torch.testing.assert_close(inputs.to_standard(values), points)
    assert (inputs.log_pdf(values) + points.square().sum(1) / 2).std() < 1e-12
