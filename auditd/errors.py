"""The errors that a user can mend."""


class InputError(ValueError):
    """Bad settings, files or surroundings. The command prints the message and exits with 2."""


class Unreachable(Exception):
    """What a command needs does not answer, so nothing is known. It exits with 3."""
