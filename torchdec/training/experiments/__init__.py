"""Presets that run several methods or settings, and compare them."""
