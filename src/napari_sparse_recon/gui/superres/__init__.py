"""OCT super-resolution, and its dictionary."""
