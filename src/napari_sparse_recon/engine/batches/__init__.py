"""This package goes from files to files: it applies a recipe to one input, or to many."""
