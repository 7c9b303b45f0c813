# Near the equilibrium, with failures in every direction. P = 9.27324e-6
inputs:
  prey0:     {dist: normal, mean: 2.1, std: 0.23}
  predator0: {dist: normal, mean: 3.1, std: 0.2}
constants: {a: 1.2, b: 0.4, d: 0.2, g: 0.4}
model:
  ode:
    prey:     {start: prey0,     rate: a*prey - b*prey*predator}
    predator: {start: predator0, rate: d*prey*predator - g*predator}
  horizon: 10
event: peak(predator) >= 4.1
method: inverse-map
budget: 2000
seed: 0
