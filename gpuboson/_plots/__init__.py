"""Plots. These modules draw the numbers that they are given, and compute no physics."""
