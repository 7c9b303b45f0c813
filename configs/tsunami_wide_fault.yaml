# A tsunami from a wide fault, whose wave can peak at many times with nearly equal odds. P = 1.249e-4
inputs:
  slip: {dist: normal, mean: 0, var: 10, size: 20}
constants: {top_km: 200, width_km: 5, depth_km: 5}
model: {python: "tsunami.py:wave_height"}
event: y >= 1.9
method: lais
