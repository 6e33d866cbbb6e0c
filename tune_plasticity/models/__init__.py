"""The networks. Every parameter knows its initial distribution."""
