"""Pieces of single methods: estimators, sketches, Nesterov's momentum and the like."""
