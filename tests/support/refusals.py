"""An assertion for inputs that are refused unless `accept` names the kind of the refusal."""

import re

import pytest

from oprisk_fast import InputError, OpriskWarning


def assert_refused_unless_accepted(function, kind, pattern, *args, **kwargs):
    """Call `function` without `accept` and with it, and return the second call's result.

    The refusal and an accepted warning must both have that `kind` and match `pattern`.
    """
    with pytest.raises(InputError, match=pattern) as refusal:
        function(*args, **kwargs)
    assert refusal.value.kind == kind, refusal.value.kind
    with pytest.warns(OpriskWarning) as emitted:
        result = function(*args, **kwargs, accept=kind)
    assert [str(each.message) for each in emitted] == list(result.warnings), result.warnings
    accepted = [warning for warning in result.warnings if warning.accepted]
    assert {warning.kind for warning in accepted} == {kind}, result.warnings
    assert re.search(pattern, "\n".join(accepted)), accepted
    return result
