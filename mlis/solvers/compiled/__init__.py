"""Dormand-Prince steps and a chain's steps in machine code, with one sample in each lane of a vector."""
