"""Solvers of ODEs and chains: in torch for any device and for gradients, and compiled for speed on a CPU."""
