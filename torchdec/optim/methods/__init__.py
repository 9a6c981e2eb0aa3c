"""The five papers' methods, one file each, and the three other wrappers of a user's optimizer."""
