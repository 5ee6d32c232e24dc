"""OCT super-resolution with a space-variant Cauchy prior."""
