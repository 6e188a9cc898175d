"""Models of every kind, behind one `Model` and one `SpeakerState`."""
