"""The time loop and the steady solve."""
