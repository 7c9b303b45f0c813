"""Finding where failures lie: levels, subspaces, design points, Markov chains and populations."""
