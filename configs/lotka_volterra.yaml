# Predators and prey from an uncertain start. P = 3.2771e-5
inputs:
  prey0:     {dist: normal, mean: 10, var: 0.8}
  predator0: {dist: normal, mean: 10, var: 0.8}
constants: {a: 1.2, b: 0.4, d: 0.2, g: 0.4}
model:
  ode:
    prey:     {start: prey0,     rate: a*prey - b*prey*predator}
    predator: {start: predator0, rate: d*prey*predator - g*predator}
  horizon: 10
event: peak(predator) >= 17
method: inverse-map
budget: 2000
seed: 0
