"""Moving bytes between processes: groups, collectives, messages and state transfers."""
