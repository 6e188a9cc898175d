"""HTK and Julius acoustic models."""
