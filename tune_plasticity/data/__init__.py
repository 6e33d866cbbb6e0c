"""Readers of image sets, and the streams of tasks made from them."""
