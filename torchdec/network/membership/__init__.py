"""Who takes part: fixed members, or agents that come and go. docs/protocol.md has the protocol."""
