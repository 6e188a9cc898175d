"""Lang folders, decoding graphs and FSTs."""
