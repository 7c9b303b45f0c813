"""The uncertain inputs, as a map from standard normal space."""
