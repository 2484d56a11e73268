"""The two errors that users are meant to see. The commands turn them into exit statuses 2 and 3."""


class InputError(ValueError):
    """A problem, file or setting is wrong. The message names the cause and the remedy."""


class InfeasibleError(RuntimeError):
    """No controller of the requested kind keeps the risk within delta."""
