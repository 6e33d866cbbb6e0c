"""The schemas of runs, methods and studies. Imports neither torch nor Ray."""
