"""The settings of a run, and the objects that they name."""
