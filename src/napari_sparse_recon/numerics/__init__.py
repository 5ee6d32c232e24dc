"""Transforms, differences, shrinkage and solvers. Nothing here knows about imaging."""
