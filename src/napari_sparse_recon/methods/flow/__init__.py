"""This package denoises flow fields. Inside it, a field always has the axes (component, T, Z, Y, X)."""
