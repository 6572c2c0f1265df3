"""How a law is stabilized."""
