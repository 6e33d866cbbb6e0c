"""The Ray Tune Trainables."""
