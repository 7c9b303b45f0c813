# The highest point of a Gaussian walk of 15 steps. P = 1.3826097e-7
model: {chain: "random_walk.py:step", start: 0, noise: 1, steps: 15}
event: peak(x) >= 20
method: subset
budget: 50000
