# The density of the peak force on a pile in a wave group, in MN. P(force > 1.5) = 5.67e-7
# A stand-in by Morison's formula. It is not the flow solver of Mohamad and Sapsis, and its numbers are not theirs.
inputs:
  height: {dist: weibull, shape: 2, scale: 3.5355339}  # Rayleigh, for a significant wave height of 10 m
  length: {dist: lognormal, log_mean: 4.6756286, log_std: 0.3}  # a median of 107.3 m
model: {python: "gp_platform.py:loads"}
output: force  # or moment
budget: 25
