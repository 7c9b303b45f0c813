"""`mlis density` on the oscillator and the platform stand-in, over seeds 0 to 4.

Give the tables wanted as arguments: oscillator, platform. With none, both are made.
"""

from pathlib import Path

import numpy as np
from ode_cases import shipped
from scipy import integrate
from study import run_parts, run_seeds, table_head, table_row

import mlis

SEEDS = range(5)
BIN = 0.02
OSCILLATOR = np.genfromtxt(Path(__file__).with_name("oscillator_pdf.csv"), delimiter=",", names=True)
"""The even density's mean over each bin, down to 1e-6. From exact normal tails along the first input, to 0.4%."""
PLATFORM: dict[str, dict[float, float]] = {
    "force": {0.1: 0.7862, 0.25: 0.2476, 0.5: 0.01689, 1: 8.568e-5, 1.5: 5.672e-7},
    "moment": {10: 0.2217, 25: 0.007363, 50: 4.55e-5, 75: 4.572e-7},
}
"""Exceedances, from the exact tail of the height at each length."""
METHODS = {
    "`likelihood-weighted`": {},
    "the same, in batches of 8": {"batch": 8},
    "`log-l1`": {"criterion": "log-l1"},
    "`latin-hypercube`": {"criterion": "latin-hypercube"},
}


def against_reference(result: mlis.DensityResult, name: str) -> tuple[float, float]:
    """The integral of |ln estimate - ln reference|, and the share of the bins in which the band holds the reference."""
    half = OSCILLATOR[np.isfinite(OSCILLATOR[name])]
    middles, truth = np.r_[-half["q"][:0:-1], half["q"]], np.r_[half[name][:0:-1], half[name]]
    places = middles[:, None] + BIN * np.linspace(-0.5, 0.5, 21)
    pdf, lower, upper = (
        integrate.trapezoid(np.interp(places, result.grid, curve, 0, 0), dx=1 / 20)
        for curve in (result.pdf, result.lower, result.upper)
    )
    return BIN * np.abs(np.log(pdf.clip(min=1e-12) / truth)).sum(), ((lower <= truth) & (truth <= upper)).mean()


def oscillator() -> None:
    table_head("Case", "Criterion", "Median log-L1 error", "Largest", "Band holds", "`ok`")
    for name in ("gp_oscillator", "gp_oscillator_3"):
        for label, method in METHODS.items():
            results = run_seeds(shipped(name, np.nan), SEEDS, mlis.density, method=method, budget=100)
            errors, held = np.array([against_reference(result, name) for result in results]).T
            ok = sum(result.status == "ok" for result in results)
            table_row(name, label, f"{np.median(errors):.2f}", f"{errors.max():.2f}", f"{held.mean():.0%}", ok)


def platform() -> None:
    table_head("Output", "Median of each seed's worst factor", "Largest", "`ok`")
    for output, exceedances in PLATFORM.items():
        results = run_seeds(shipped("gp_platform", np.nan), SEEDS, mlis.density, output=output, budget=25)
        logs = [np.interp([*exceedances], r.grid, np.log(np.clip(r.exceedance, 1e-300, 1))) for r in results]
        worst = np.exp(np.abs(logs - np.log([*exceedances.values()])).max(1))
        table_row(output, f"{np.median(worst):.3f}", f"{worst.max():.3f}", sum(r.status == "ok" for r in results))


if __name__ == "__main__":
    run_parts(oscillator, platform)
