"""Training graphs, alignments and posteriors."""
