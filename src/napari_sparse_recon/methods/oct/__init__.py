"""What despeckling and super-resolution both need to know about a B-scan."""
