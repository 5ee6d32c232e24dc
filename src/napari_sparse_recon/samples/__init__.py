"""Phantoms and forward simulations. They share no code with the solvers."""
