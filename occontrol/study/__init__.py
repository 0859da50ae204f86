"""Families of solutions: strategies, sensitivity, fitting."""
