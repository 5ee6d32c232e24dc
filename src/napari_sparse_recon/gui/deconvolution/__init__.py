"""This package holds the widget for deconvolution."""
