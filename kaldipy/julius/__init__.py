"""Julius's options, printed results and module protocol, over the streaming engine."""
