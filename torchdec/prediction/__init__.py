"""A finished run's model with its preprocessing. Its names are in `internal`, and `load` in `torchdec`."""
