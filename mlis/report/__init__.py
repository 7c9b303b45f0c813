"""Plots and the HTML page. They are drawn from plain data: a result's JSON, and its details."""
