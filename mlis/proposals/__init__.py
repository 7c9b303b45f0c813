"""Biasing densities over standard normal space."""
