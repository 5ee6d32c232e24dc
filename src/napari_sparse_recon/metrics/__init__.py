"""Figures of image and flow quality."""
