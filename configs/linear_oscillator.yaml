# Two coupled masses, which can pass the level at three times. P = 1.9866e-4
inputs:
  x0: {dist: normal, mean: 0, std: [0.5, 0.2, 0.5, 0.4]}
constants:
  A: [[ 0,    0,    1,     0],
      [ 0,    0,    0,     1],
      [-2.5,  1.5, -0.02,  0],
      [ 1.5, -2.5,  0,    -0.02]]
  b: [0, 0, 0, 0.5]
model:
  ode:
    x: {start: x0, rate: A @ x + b}
  horizon: 20
event: peak(x[1]) >= 2.25
method: inverse-map
