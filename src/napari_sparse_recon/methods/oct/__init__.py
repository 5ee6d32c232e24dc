"""This package holds what despeckling, super-resolution and the retina's tracing all need to know about a B-scan."""
