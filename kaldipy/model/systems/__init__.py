"""What scores a Kaldi folder: one module for each kind of ``final.mdl`` and of adaptation."""
