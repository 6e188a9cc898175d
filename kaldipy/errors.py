"""The exceptions. Each message is one line that names the file, the place and the cure."""


class KaldipyError(Exception):
    """The root of every error that the user's input or environment causes."""


class FormatError(KaldipyError):
    """A file is truncated, corrupt or of the wrong kind."""


class MismatchError(KaldipyError):
    """Two inputs are each valid but do not belong together."""


class LimitError(KaldipyError):
    """An input passes a stated limit on size, nesting or work."""


class UsageError(KaldipyError):
    """An option or argument has a value that cannot be used."""
