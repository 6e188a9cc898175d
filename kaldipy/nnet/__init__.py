"""CTC networks as a source of scores. Only running a network needs torch."""
