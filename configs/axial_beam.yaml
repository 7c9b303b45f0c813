# A bar under tension: strength against stress, with no time. P = 2.9198e-2
inputs:
  R: {dist: lognormal, mean: 300, std: 30}
  F: {dist: normal, mean: 75000, std: 5000}
model: {expression: "R - F/(100*pi)"}
event: y <= 0
