"""This package is the napari front end: the shared shell, live layers, and the reader and writer hooks."""
