"""Declarations, tracing a class into CasADi functions, simulation, the solution record."""
