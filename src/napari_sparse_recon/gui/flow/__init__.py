"""This package reads, shows and measures flow fields in the viewer."""
