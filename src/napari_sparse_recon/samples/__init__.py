"""This package holds phantoms and forward simulations. They share no code with the solvers."""
