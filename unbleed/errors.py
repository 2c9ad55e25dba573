"""The error and the warning that unbleed raises."""


class InputError(ValueError):
    """Input or settings that can't be used. The message is one line and names the cause."""


class UnbleedWarning(UserWarning):
    """The work was done, but its result deserves a second look."""
