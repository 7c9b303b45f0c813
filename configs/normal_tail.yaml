# A normal tail, from a proposal that is exponential beyond the level. P = 2.866515719e-7
inputs:
  x: {dist: normal, mean: 0, std: 1}
model: {expression: x}
event: y >= 5
method:
  name: importance
  proposal:
    x: {dist: exponential, rate: 1, truncate: [5, null]}
