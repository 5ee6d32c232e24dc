"""This package prepares phase-contrast MRI for denoising. Fields here are (components, T, Z, Y, X)."""
