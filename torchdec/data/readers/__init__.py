"""The file formats: how each is recognised, and read into columns or arrays."""
