"""Segmentation of cells, tissue classes and the retina, and the table of what was found."""
