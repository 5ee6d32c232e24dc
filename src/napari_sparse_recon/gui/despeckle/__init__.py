"""OCT despeckling."""
