"""The base of all methods, and its collaborators."""
