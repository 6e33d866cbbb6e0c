"""Ways to keep a network learning, one to a file. Imports torch, never Ray."""
