"""This package holds the one-call functions, a module for each."""
