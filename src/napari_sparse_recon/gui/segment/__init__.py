"""Segmenting and measuring."""
