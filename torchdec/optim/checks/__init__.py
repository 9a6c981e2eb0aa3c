"""Noticing what would spoil training without an error."""
