"""This package computes figures of image and flow quality."""
