inputs:
  R: {dist: lognormal, mean: 7, std: 1}
  F: {dist: normal, mean: 2, std: 1}
model: {external: [y]}
event: y <= 0
