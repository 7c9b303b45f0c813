"""The rules of step control and of the search for peaks, which both solvers follow."""

FIRST_STEP = 1 / 256
"""As a share of the horizon. Control corrects it within a few steps."""
SAFETY = 0.9
MOST_SHRINK = 0.2
MOST_GROWTH = 10.0

EDGE = 1e-13
"""Rates are read this far inside each stretch between switches, as a share of the horizon."""
RESOLUTION = 1e-15
"""A step below this share of the time already spent in its stretch cannot advance the path."""
SMALLEST_STEP = 1e-30
MAX_STEPS = 1_000_000

STIFFNESS_EVERY = 16
"""Steps between estimates of the rate's Lipschitz constant L."""
STIFFNESS_LIMIT = 1.0
"""Accuracy alone keeps h L near 0.2, and stability caps it at 3.3."""
STIFFNESS_CHECKS = 8
"""That many estimates in a row must pass the limit: one jump in the rate passes it too."""

PROBES = (1e-6, 0.5, 1 - 1e-6)
"""Shares of a step at which a watch is read. One above both ends means a peak inside the step."""
PEAK_TOLERANCE = 0.1
"""The search for a peak ends when the values around it agree to this share of `rtol`."""
PEAK_REACH = 2e-3
"""And never with points further apart than this: at a step's end, two can agree with the peak between them."""
