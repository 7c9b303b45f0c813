"""Finding where failures lie: crossings, subspaces, Rice's density and Markov chains."""
