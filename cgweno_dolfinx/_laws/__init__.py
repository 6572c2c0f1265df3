"""The ready-made laws. Nothing below this package knows their physics."""
