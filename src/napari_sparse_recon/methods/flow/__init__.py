"""Denoising of flow fields. Inside this folder a field always has the axes (component, T, Z, Y, X)."""
