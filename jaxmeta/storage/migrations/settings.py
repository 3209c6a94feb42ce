"""Settings that a later release has added to an algorithm, whose defaults an earlier run had."""

import dataclasses
from typing import Any

from ...base.digests import deep_digest
from ...base.settings import Settings, described


def with_added_settings(stored: Any, settings: Any) -> Any:
    """A stored description of `settings`, with the defaults of the fields that were added since."""
    if isinstance(settings, tuple) and isinstance(stored, list) and len(stored) == len(settings):
        return list(map(with_added_settings, stored, settings))
    if not (isinstance(settings, Settings) and isinstance(stored, dict)):
        return stored
    completed = dict(stored)
    for field, value in settings.described_as().field_values():
        if field.name in stored:
            completed[field.name] = with_added_settings(stored[field.name], value)
        elif field.default is not dataclasses.MISSING:
            completed[field.name] = described(field.default, deep_digest)
    return completed
