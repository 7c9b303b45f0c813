inputs:
  R: {dist: lognormal, mean: 7, std: 1}
  F: {dist: normal, mean: 2, std: 1}
constants: {k: 1}
model:
  ode:
    x: {start: R, rate: -k*F}
  horizon: 1
event: trough(x) <= 0
