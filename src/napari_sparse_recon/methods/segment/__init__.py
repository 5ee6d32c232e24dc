"""Segmentation finds cells, tissue classes or the layers of the retina, and makes a table of what it found."""
