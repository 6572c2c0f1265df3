"""The finite element space, and what lives in it."""
