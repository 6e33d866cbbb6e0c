"""Planning studies, and running their stages on Ray Tune."""
