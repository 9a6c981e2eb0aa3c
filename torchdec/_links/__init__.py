"""Encrypted links between sites. Nothing here imports torch. See docs/links.md."""
