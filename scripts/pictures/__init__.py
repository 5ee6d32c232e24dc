"""The pictures in docs/images, drawn from the project's own samples."""
