"""This package goes from layers to a job, and from its results back to layers."""
