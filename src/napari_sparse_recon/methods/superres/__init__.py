"""This package super-resolves OCT scans with a space-variant Cauchy prior."""
