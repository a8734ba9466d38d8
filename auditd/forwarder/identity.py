"""A spool's identity, which shows whether the folder is still the one that a daemon last read.

Rings come and go, so an empty folder cannot show that some were deleted unread. A daemon therefore
keeps an empty file with a random name in its spool, and that name in its state. Whatever deletes or
empties the folder takes the file with it.
"""

import contextlib
import os
import re

_NAME = re.compile(r"spool-[0-9a-f]{16}\.id")


def identify(folder: str, known: str = "") -> str:
    """The file's name, after making one if there is none. It is empty if that cannot be done.

    `known` is the last answer, which saves listing the folder.
    """
    if known and os.path.exists(os.path.join(folder, known)):
        return known
    with contextlib.suppress(OSError):
        if names := list(filter(_NAME.fullmatch, os.listdir(folder))):
            return min(names)
        name = f"spool-{os.urandom(8).hex()}.id"
        os.close(os.open(os.path.join(folder, name), os.O_CREAT | os.O_EXCL, 0o660))
        return name
    return ""
