"""What a run shows: the terminal, curves and figures."""
