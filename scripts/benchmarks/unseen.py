"""Problems on which nothing was tuned. Each reference is a closed form or a quadrature in one variable.

Keep them so: whoever changes `auto` after looking at these results must write new ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats
from study import Case

normal = stats.norm


def _normals(size: int | None = None) -> dict[str, Any]:
    return {"dist": "normal", "mean": 0, "std": 1} | ({"size": size} if size else {})


def _lognormal(log_mean: float, log_std: float) -> dict[str, Any]:
    return {"dist": "lognormal", "log_mean": log_mean, "log_std": log_std}


def _mean(function: Callable[[float], float]) -> float:
    """Over a standard normal variable."""
    return integrate.quad(lambda z: function(z) * normal.pdf(z), -9, 9, points=range(-8, 9), epsabs=0, epsrel=1e-7)[0]


def _case(name: str, margin: str, truth: float, **inputs: dict[str, Any]) -> Case:
    return Case(name, {"inputs": inputs, "model": {"expression": {"g": margin}}, "event": "g <= 0"}, float(truth), 1e-6)


def unseen_cases() -> list[Case]:
    gumbel = {"dist": "gumbel", "loc": 10, "scale": 1.5}
    return [
        _case(
            "brittle bar, 2 inputs",
            "strength - load",
            _mean(lambda z: stats.gumbel_r.sf(stats.weibull_min.isf(normal.sf(z), 12, scale=30), 10, 1.5)),
            strength={"dist": "weibull", "shape": 12, "scale": 30},
            load=gumbel,
        ),
        _case(
            "wavy front, 2 inputs",
            "3.8 + 0.6*sin(2.2*a + 1) - 0.05*a^2 - b",
            _mean(lambda z: normal.sf(3.8 + 0.6 * np.sin(2.2 * z + 1) - 0.05 * z**2)),
            a=_normals(),
            b=_normals(),
        ),
        _case(
            "whirling shaft, 3 inputs",
            "gap - sqrt((x + 0.8)^2 + y^2)",
            _mean(lambda z: stats.ncx2.sf(np.exp(2 * (1.7 + 0.1 * z)), 2, 0.64)),
            gap=_lognormal(1.7, 0.1),
            x=_normals(),
            y=_normals(),
        ),
        _case(
            "fatigue, 4 inputs",
            "limit - cycles*stress^3/toughness",
            normal.sf((27 - 12.5 - 3 * 3.8) / np.sqrt(0.3**2 + 0.2**2 + 0.45**2 + 0.5**2)),
            limit=_lognormal(0, 0.3),
            cycles=_lognormal(12.5, 0.2),
            stress=_lognormal(3.8, 0.15),
            toughness=_lognormal(27, 0.5),
        ),
        _case("pocket, 4 inputs", "norm(u - [2.5, -2, 1.5, 2]) - 1.4", stats.ncx2.cdf(1.96, 4, 16.5), u=_normals(4)),
        _case(
            "three parallel members, 4 inputs",
            "2.8 - min(0.7*load + 0.7*own)",
            _mean(lambda z: normal.sf(4 - z) ** 3),
            load=_normals(),
            own=_normals(3),
        ),
        _case(
            "two of five sensors, 5 inputs",
            "2.8 - max(max(min(u, roll(u, 1))), max(min(u, roll(u, 2))))",
            stats.binom.sf(1, 5, normal.sf(2.8)),
            u=_normals(5),
        ),
        _case(
            "tolerance stack, 6 inputs",
            "5.3 - sum(part)",
            0.7**6 / 720,
            part={"dist": "uniform", "low": 0, "high": 1, "size": 6},
        ),
        _case(
            "chain of six links, 7 inputs",
            "min(link) - load",
            _mean(lambda z: -np.expm1(-6 * (np.exp(2.3 + 0.15 * z) / 30) ** 12)),
            load=_lognormal(2.3, 0.15),
            link={"dist": "weibull", "shape": 12, "scale": 30, "size": 6},
        ),
        _case("false alarm, 9 inputs", "5*sqrt(mean(v^2)) - u", stats.t.sf(5, 8), u=_normals(), v=_normals(8)),
        _case(
            "waiting times, 12 inputs",
            "48 - sum(wait)",
            stats.gamma.sf(48, 24),
            wait={"dist": "gamma", "shape": 2, "scale": 1, "size": 12},
        ),
        _case(
            "thirty yearly floods, 31 inputs",
            "dike - max(flood)",
            _mean(lambda z: -np.expm1(30 * stats.gumbel_r.logcdf(np.exp(3.35 + 0.08 * z), 10, 1.5))),
            dike=_lognormal(3.35, 0.08),
            flood=gumbel | {"size": 30},
        ),
        _case(
            "product of two sums, 40 inputs",
            "24 - (3 + sum(a)/sqrt(20))*(2.5 + 0.6*sum(b)/sqrt(20))",
            _mean(lambda z: normal.sf((24 / abs(3 + z) - 2.5 * np.sign(3 + z)) / 0.6)),
            a=_normals(20),
            b=_normals(20),
        ),
        _case(
            "softening bowl, 80 inputs",
            "5.5 - sum(a)/sqrt(50) - 0.05*sum(b^2)",
            _mean(lambda z: normal.sf(5.5 - 0.05 * stats.chi2.isf(normal.sf(z), 30))),
            a=_normals(50),
            b=_normals(30),
        ),
    ]
