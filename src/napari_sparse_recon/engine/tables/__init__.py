"""Measuring what a job has found."""
