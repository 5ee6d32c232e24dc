"""This package has a module for each family of formats.

A fault is a `ValueError` whose text starts with "it" or "its".
"""
