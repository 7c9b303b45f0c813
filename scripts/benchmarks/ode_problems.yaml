# ODEs with few inputs, non-normal laws and uncertain parameters. ode_references.py computes their answers.
tuning:
  epidemic:
    inputs:
      contact:  {dist: lognormal, mean: 0.3, std: 0.03}
      recovery: {dist: uniform, low: 0.12, high: 0.2}
      seeded:   {dist: lognormal, mean: 0.002, std: 0.001}
    model:
      ode:
        s: {start: 1 - seeded, rate: -contact*s*i}
        i: {start: seeded, rate: contact*s*i - recovery*i}
      horizon: 120
    event: peak(i) >= 0.42
  duffing:
    inputs:
      x0:      {dist: normal, mean: 0, std: 0.2}
      v0:      {dist: normal, mean: 0, std: 0.2}
      drive:   {dist: lognormal, mean: 0.3, std: 0.04}
      damping: {dist: uniform, low: 0.1, high: 0.3}
    model:
      ode:
        x: {start: x0, rate: v}
        v: {start: v0, rate: drive*cos(1.2*t) - damping*v - x - 0.3*x^3}
      horizon: 20
    event: peak(abs(x)) >= 1.95
  generator:
    inputs:
      inertia:  {dist: lognormal, mean: 5, std: 0.4}
      power:    {dist: normal, mean: 0.8, std: 0.04}
      clearing: {dist: lognormal, mean: 0.1, std: 0.012}
    model:
      ode:
        angle: {start: asin(power/1.8), rate: speed}
        speed: {start: 0, rate: "157/inertia*(power - where(t < clearing, 0, 1.8)*sin(angle) - 0.01*speed)"}
      horizon: 2
    event: peak(angle) >= 1.6
  reactor:
    inputs:
      feed:    {dist: normal, mean: 1, std: 0.04}
      warmth:  {dist: normal, mean: 0, std: 0.1}
      cooling: {dist: lognormal, mean: 6, std: 0.4}
    model:
      ode:
        fuel: {start: feed, rate: -0.1*fuel*exp(heat/(1 + 0.05*heat))}
        heat: {start: warmth, rate: 1.6*fuel*exp(heat/(1 + 0.05*heat)) - cooling*heat}
      horizon: 5
    event: peak(heat) >= 0.6
  lorenz63:
    inputs:
      x0: {dist: normal, mean: [1, 1, 20], std: 0.3}
      rho: {dist: normal, mean: 28, std: 0.5}
    model:
      ode:
        x: {start: "x0[0]", rate: 10*(y - x)}
        y: {start: "x0[1]", rate: x*(rho - z) - y}
        z: {start: "x0[2]", rate: x*y - 8/3*z}
      horizon: 1
    event: peak(z) >= 46
  coupled_masses:
    inputs:
      x0: {dist: normal, mean: 0, std: [0.5, 0.2, 0.5, 0.4]}
    constants:
      A: [[0, 0, 1, 0], [0, 0, 0, 1], [-2.5, 1.5, -0.02, 0], [1.5, -2.5, 0, -0.02]]
    model:
      ode:
        x: {start: x0, rate: "A @ x + [0, 0, 0, 0.5]"}
      horizon: 20
    event: peak(x[1]) >= 2.75
  prey_collapse:
    inputs:
      prey0:     {dist: lognormal, mean: 3, std: 0.3}
      predator0: {dist: lognormal, mean: 3, std: 0.3}
      a: {dist: normal, mean: 1.2, std: 0.06}
      b: {dist: uniform, low: 0.35, high: 0.45}
      d: {dist: lognormal, mean: 0.2, std: 0.015}
      g: {dist: normal, mean: 0.4, std: 0.02}
    model:
      ode:
        prey:     {start: prey0, rate: a*prey - b*prey*predator}
        predator: {start: predator0, rate: d*prey*predator - g*predator}
      horizon: 10
    event: trough(prey) <= 0.2
  resonance:
    inputs:
      omega: {dist: lognormal, mean: 1.5, std: 0.1}
      zeta:  {dist: lognormal, mean: 0.05, std: 0.01}
      force: {dist: normal, mean: 1, std: 0.1}
    model:
      ode:
        x: {start: 0, rate: v}
        v: {start: 0, rate: force*sin(t) - 2*zeta*omega*v - omega^2*x}
      horizon: 30
    event: peak(x) >= 7
held_out:
  van_der_pol:
    inputs:
      x0: {dist: normal, mean: 1, std: 0.3}
      v0: {dist: uniform, low: -1, high: 1}
      mu: {dist: lognormal, mean: 1, std: 0.2}
    model:
      ode:
        x: {start: x0, rate: v}
        v: {start: v0, rate: mu*(1 - x^2)*v - x}
      horizon: 8
    event: peak(v) >= 5.2
  drug:
    inputs:
      dose:       {dist: normal, mean: 100, std: 3}
      absorption: {dist: lognormal, mean: 1.2, std: 0.3}
      volume:     {dist: lognormal, mean: 30, std: 4}
      capacity:   {dist: lognormal, mean: 25, std: 5}
      affinity:   {dist: uniform, low: 2, high: 5}
    model:
      ode:
        gut:   {start: dose, rate: -absorption*gut}
        blood: {start: 0, rate: absorption*gut - capacity*level/(affinity + level)}
      terms: {level: blood/volume}
      horizon: 12
    event: peak(level) >= 5.6
  pendulum:
    inputs:
      angle0: {dist: normal, mean: 0.2, std: 0.2}
      spin0:  {dist: normal, mean: 0, std: 0.7}
      length: {dist: uniform, low: 0.8, high: 1.2}
    model:
      ode:
        angle: {start: angle0, rate: spin}
        spin:  {start: spin0, rate: -9.81/length*sin(angle) - 0.1*spin}
      horizon: 5
    event: peak(abs(angle)) >= 1.35
  brusselator:
    inputs:
      a:  {dist: normal, mean: 1, std: 0.04}
      b:  {dist: lognormal, mean: 1.7, std: 0.1}
      x0: {dist: uniform, low: 0.8, high: 1.2}
      y0: {dist: lognormal, mean: 1.7, std: 0.15}
    model:
      ode:
        x: {start: x0, rate: a - (b + 1)*x + x^2*y}
        y: {start: y0, rate: b*x - x^2*y}
      horizon: 15
    event: peak(x) >= 2.3
  circuit:
    inputs:
      supply:      {dist: normal, mean: 12, std: 0.3}
      resistance:  {dist: lognormal, mean: 20, std: 3}
      inductance:  {dist: lognormal, mean: 1e-3, std: 1e-4}
      capacitance: {dist: uniform, low: 0.8e-6, high: 1.2e-6}
    model:
      ode:
        charge:  {start: 0, rate: current}
        current: {start: 0, rate: (supply - resistance*current - charge/capacitance)/inductance}
      horizon: 1e-3
    event: peak(charge/capacitance) >= 21
  reservoir:
    inputs:
      storm:   {dist: lognormal, mean: 2, std: 0.5}
      width:   {dist: lognormal, mean: 1.5, std: 0.3}
      outlet:  {dist: normal, mean: 1, std: 0.08}
      filling: {dist: uniform, low: 0.2, high: 1}
    model:
      ode:
        depth: {start: filling, rate: 0.3 + storm*exp(-((t - 6)/width)^2) - outlet*sqrt(depth)}
      horizon: 15
    event: peak(depth) >= 14
  neuron:
    inputs:
      v0:       {dist: normal, mean: -1.2, std: 0.08}
      w0:       {dist: normal, mean: -0.62, std: 0.03}
      stimulus: {dist: lognormal, mean: 0.03, std: 0.01}
    model:
      ode:
        v: {start: v0, rate: v - v^3/3 - w + stimulus}
        w: {start: w0, rate: 0.08*(v + 0.7 - 0.8*w)}
      horizon: 40
    event: peak(v) >= 1
  braking:
    inputs:
      speed0:   {dist: normal, mean: 25, std: 1.5}
      reaction: {dist: lognormal, mean: 1, std: 0.2}
      grip:     {dist: uniform, low: 0.6, high: 0.9}
      gap0:     {dist: normal, mean: 70, std: 4}
    model:
      ode:
        speed: {start: speed0, rate: "-where(t > reaction, 9.81*grip, 0)*tanh(speed)"}
        gap:   {start: gap0, rate: 10 - speed}
      horizon: 8
    event: trough(gap) <= 0
