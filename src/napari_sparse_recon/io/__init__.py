"""Readers and writers that keep axes, voxel size and optics."""
