"""Gas dynamics."""
