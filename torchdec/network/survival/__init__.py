"""Agents that outlive each other: how they find each other, notice a loss, and form a new group."""
