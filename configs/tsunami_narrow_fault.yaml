# The height of a tsunami near the shore, from slip on 20 patches of a fault. P = 5.071e-5
inputs:
  slip: {dist: normal, mean: 0, var: 10, size: 20}
constants: {top_km: 170, width_km: 2, depth_km: 15}
model: {python: "tsunami.py:wave_height"}
event: y >= 1.05
method: lais
