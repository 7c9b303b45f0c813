# Polarization mode dispersion after 15 segments of optical fibre. P = 4.476e-6
model: {chain: "pmd.py:step", start: [0, 0, 0], noise: 3, steps: 15}
event: final(norm(x)) > 6
method: ips
budget: 100000
