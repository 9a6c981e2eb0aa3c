"""Step sizes and rounds, chosen from the curvature and the graph's spectrum."""
