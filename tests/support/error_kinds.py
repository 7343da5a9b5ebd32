"""An assertion on the kind of an `InputError`."""

import pytest

from oprisk_fast import InputError


def expect_error(pattern, kind="bad-input"):
    """`pytest.raises` for an `InputError` of this `kind` whose message matches `pattern`."""
    return pytest.raises(InputError, match=pattern, check=lambda error: error.kind == kind)
