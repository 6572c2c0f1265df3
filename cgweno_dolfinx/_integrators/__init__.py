"""The ways to take a step: explicit, implicit-explicit, and with the source split off."""
