"""The Hamiltonian and what follows from it: control law, residuals, arcs, error control."""
