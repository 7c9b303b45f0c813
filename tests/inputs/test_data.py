import json

import numpy as np
import pytest
import torch
from scipy import stats

import mlis
from mlis.inputs.catalogue import read_distribution
from mlis.inputs.joint import Inputs


@pytest.mark.parametrize(
    ("keys", "truth", "free"),
    [
        ({"dist": "normal"}, stats.norm(2e11, 1e9), ["mean", "std"]),
        ({"dist": "lognormal"}, stats.lognorm(0.5), ["log_mean", "log_std"]),
        ({"dist": "uniform"}, stats.uniform(1, 2), ["low", "high"]),
        ({"dist": "exponential"}, stats.expon(scale=3), ["mean"]),
        ({"dist": "gumbel"}, stats.gumbel_r(1500, 300), ["loc", "scale"]),
        ({"dist": "weibull"}, stats.weibull_min(4, scale=1e-9), ["shape", "scale"]),
        ({"dist": "gamma"}, stats.gamma(3, scale=1e8), ["shape", "scale"]),
        ({"dist": "beta", "scale": 10}, stats.beta(2, 5, scale=10), ["a", "b"]),
        ({"dist": "student-t", "df": 4}, stats.t(4, 50, 3), ["loc", "scale"]),
        ({"dist": "genextreme"}, stats.genextreme(-0.1, 2e11, 1e10), ["c", "loc", "scale"]),
        ({"dist": "genpareto", "loc": 5}, stats.genpareto(0.2, 5, 2), ["c", "scale"]),
        ({"dist": "bernoulli"}, stats.bernoulli(0.3), ["p"]),
        ({"dist": "poisson"}, stats.poisson(4), ["mu"]),
    ],
)
def test_a_fit_maximises_the_likelihood(keys, truth, free):
    data = truth.rvs(200, random_state=np.random.default_rng(0)).astype(float)
    law = read_distribution(keys | {"fit": {"values": data}})

    def likelihood(law):
        return law.log_pdf(torch.from_numpy(data)).sum().item()

    assert keys.items() <= law.to_dict().items()
    assert likelihood(law) >= (truth.logpmf if law.discrete else truth.logpdf)(data).sum()
    for key in free:
        for factor in (0.999, 1.001):
            assert likelihood(law.changed(**{key: law.to_dict()[key] * factor})) < likelihood(law)


def test_files_lie_beside_the_problem_and_are_not_needed_again(tmp_path):
    (tmp_path / "tests.csv").write_text("Tensile tests\n\nNo;Yield\n1;10,5\n2;\n3;12,5\n4;14,5\n")
    (tmp_path / "bar.yaml").write_text(
        "inputs:\n"
        "  a: {dist: empirical, file: tests.csv, column: yield, size: 2}\n"
        "  b: {dist: normal, fit: {file: tests.csv, column: yield}, truncate: [0, .inf]}\n"
        'correlation: [["a[1]", b, 0.3]]\n'
        "model: {expression: sum(a) - b}\nevent: y < 0\n"
    )
    inputs = mlis.load(tmp_path / "bar.yaml").inputs
    (tmp_path / "tests.csv").unlink()
    copy = Inputs.from_description(json.loads(json.dumps(inputs.describe(), allow_nan=False)))
    assert (copy.laws, copy.pairs) == (inputs.laws, inputs.pairs)
    assert copy.laws["a"].values == (10.5, 12.5, 14.5)
    assert (copy.laws["b"].mean, copy.laws["b"].observed) == (12.5, (10.5, 14.5))


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        ([0, 0, 0, 0], []),
        ([1, -1, 0, 5], []),
        ([4, 0, 0, 0], ["fitted is at or beyond the largest of its data, 99"]),
        ([-4, -4, 0, 0], ["fitted is at or beyond the smallest", "raw is at or next to the smallest"]),
    ],
)
def test_failures_beyond_the_data_are_reported(shift, expected):
    data = list(range(100))
    laws = {
        "fitted": {"dist": "normal", "fit": {"values": data}},
        "raw": mlis.Empirical(values=data),
        "mostly_zero": mlis.Empirical(values=[0, 0, 0, 1]),
        "assumed": mlis.Normal(mean=0, std=1),
    }
    points = torch.from_numpy(np.random.default_rng(0).standard_normal((200, 4)) + shift)
    warnings = Inputs(laws).beyond_data(points)
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))
    assert Inputs(laws).beyond_data(points[:0]) == []
