"""This package despeckles OCT scans by low-rank plus sparse decomposition."""
