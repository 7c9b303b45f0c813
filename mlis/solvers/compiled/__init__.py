"""The compiled solver: Dormand-Prince in machine code, with one sample in each lane of a vector."""
