"""What a step sends over the graph's links: mixing and exact means."""
