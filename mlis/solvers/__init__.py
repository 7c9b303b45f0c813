"""ODE solvers: a torch one for any device and for gradients, and a compiled one for speed on a CPU."""
