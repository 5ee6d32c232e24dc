"""This package holds readers and writers that keep axes, voxel size and optics."""
