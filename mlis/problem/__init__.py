"""Inputs, model and event together."""
