# Where a Gaussian walk of 15 steps ends. P = 5.411937e-11
model: {chain: "random_walk.py:step", start: 0, noise: 1, steps: 15}
event: final(x) >= 25
method: ips
budget: 100000
