# A linear term in 334 inputs, less a square in two of them. P = 6.620614e-6
inputs:
  theta: {dist: normal, mean: 0, std: 1, size: 334}
constants:
  n: 334  # the size of theta; P is the same for any from 2
  kappa: 5
model: {expression: "sum(theta)/sqrt(n) - kappa/4*(theta[0] - theta[1])^2"}
event: y >= 4
method: lais
