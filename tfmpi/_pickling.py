"""Pickles of frozen dataclasses that keep functions in their caches."""

import dataclasses
from typing import Any


class PickledByArguments:
    """Only the arguments are kept. The copy fills its caches again when it needs them."""

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}
