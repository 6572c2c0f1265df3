"""The fixed and the local bounds, and what the latter are made from."""
