import os
import shutil

import pytest


def needed(*names):
    """The path of the first of these programs that is installed. Without one, a test is skipped, except in CI."""
    for name in names:
        if path := shutil.which(name):
            return path
    return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{names[0]} is not installed")
