"""The error that a user can mend."""


class InputError(ValueError):
    """Bad settings, files or surroundings. The command prints the message and exits with 2."""
