"""Runs a command as somebody for whom the modes of files count."""

import os
import shutil

from helpers import needs


def bound_by_modes():
    """The start of such a command. Root has to give up its power to override them."""
    if os.geteuid() != 0:
        return []
    return [needs(shutil.which("setpriv"), "setpriv"), "--bounding-set=-all", "--inh-caps=-all"]
