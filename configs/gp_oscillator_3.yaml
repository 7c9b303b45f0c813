# The density of a nonlinear oscillator's mean position under three terms of a random force. P(output > 3) = 6.8e-5
# From Mohamad and Sapsis. The sines stand for the force's Karhunen-Loève modes, which moves the output by under 0.001.
inputs:
  theta: {dist: normal, mean: 0, std: 1, size: 3}
model:
  ode:
    x: {start: 0, rate: v}
    v: {start: 0, rate: force - 1.5*v - spring}
  terms:
    phase: pi*(t + 0.06)/25.12
    force: sqrt(2*4.0106/25.12)*(theta[0]*sin(phase) + theta[1]*sin(2*phase) + theta[2]*sin(3*phase))
    spring: max(-0.5, min(x, 0.5)) + 0.1*(max(x - 1.5, 0)^3 + min(x + 1.5, 0)^3)
  horizon: 25
output: average(x)
budget: 100
