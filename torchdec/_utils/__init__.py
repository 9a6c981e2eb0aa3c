"""Small helpers that all packages share. They know nothing of the packages."""
