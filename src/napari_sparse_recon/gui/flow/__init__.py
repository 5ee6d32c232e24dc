"""Flow fields in the viewer: reading, showing and measuring them."""
