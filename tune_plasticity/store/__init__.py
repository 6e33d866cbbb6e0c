"""Runs, their metrics and the plans that name them, in a folder or a bucket."""
