"""Deconvolution and denoising of 2-D and 3-D microscopy."""
