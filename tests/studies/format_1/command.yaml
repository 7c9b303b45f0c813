inputs:
  R: {dist: lognormal, mean: 7, std: 1}
  F: {dist: normal, mean: 2, std: 1}
model: {command: [sh, solver.sh], template: deck.inp}
event: y <= 0
