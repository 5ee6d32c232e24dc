"""This package traces the layers of the retina in B-scans, which here have depth along their first axis.

Nothing is assumed about the pixel size: each length is a share of the retina's own thickness.
"""
