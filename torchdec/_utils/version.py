"""The package's version, where the commands of a relay can import it without the rest."""

__version__ = "0.1.0"
