# A gambler with one coin wins 25 before going broke: scores tie everywhere. P = 1.980184822e-5
constants: {odds: 0.4}
model: {chain: "gamblers_ruin.py:step", start: 1, noise: 1, steps: 2000}
event: before(x >= 25, x <= 0)
method: ams
