"""MRI from part of k-space, and CT from few projections."""
