"""Neural networks of Kaldi and Vosk, and their i-vectors."""
