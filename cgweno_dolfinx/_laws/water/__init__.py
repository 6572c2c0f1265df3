"""Shallow water, with wetting and drying."""
