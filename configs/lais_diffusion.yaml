# Diffusion through a lognormal random field of 150 terms. P = 1.62957e-4
inputs:
  # The conductivity has mean 1 and variance 0.01.
  log_a:
    dist: gaussian-field
    mean: -0.004975165426584046
    var: 0.009950330853168092
    kernel: exponential
    length: 0.01
    grid: {low: 0, high: 1, cells: 512}
    terms: 150
model: {python: "lais_diffusion.py:end_value"}
event: y >= 0.535
method: lais
