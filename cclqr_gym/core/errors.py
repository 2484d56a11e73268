"""The errors and the warning that users are meant to see. The commands turn the errors into statuses 2 and 3."""


class InputError(ValueError):
    """A problem, file or setting is wrong. The message names the cause and the remedy."""


class NewerFormatError(InputError):
    """A later release wrote the file. It is not damaged, so it may be neither ignored nor replaced."""


class FileInUseError(PermissionError):
    """Windows refuses to change a file, as it does for as long as another program has it open."""


class InfeasibleError(RuntimeError):
    """No controller of the requested kind keeps the risk within delta."""


class InputWarning(UserWarning):
    """Something that the user gave was left out, or had to be guessed. The commands print it as one line."""
