"""Format 2 of `model.zip`: Stable-Baselines3's own members, and the learner's state as JSON and arrays.

`learner.json` holds the state's dataclasses as tables, so their field names are part of the format and their
classes and modules are not. A field that has been renamed keeps its stored name as `metadata={"alias": name}`.
Each array is a stretch of the one flat array of its type in `learner.npz`:
a state has hundreds of small ones, and a member for each would make checkpoints slow.
"""

import dataclasses
import io
import json
import math
import zipfile
from typing import Any, TypeVar

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.core.storage import check_format
from cclqr_gym.core.validation import Array

FORMAT = 2
TABLES, ARRAYS = "learner.json", "learner.npz"
# The `__pydantic_config__` of a dataclass in which earlier releases stored fields that nothing needs any more.
HAD_MORE_FIELDS = {"arbitrary_types_allowed": True, "extra": "ignore"}

T = TypeVar("T")


def write(archive: zipfile.ZipFile, attributes: dict[str, Any]) -> None:
    """Add attributes, made of dataclasses, containers, arrays and numbers, to a model's archive."""
    encoder, arrays = _Encoder(), io.BytesIO()
    archive.writestr(TABLES, json.dumps({"format": FORMAT, "attributes": encoder.encode(attributes)}, allow_nan=False))
    flat: dict[str, Any] = {dtype: np.concatenate(parts) for dtype, parts in encoder.parts.items()}
    np.savez(arrays, **flat)
    archive.writestr(ARRAYS, arrays.getvalue())


def read(archive: zipfile.ZipFile) -> dict[str, Any]:
    """The attributes in a model's archive, with a table for each dataclass."""
    text = archive.read(TABLES)
    check_format("the model", json.loads(text)["format"], FORMAT)
    with np.load(io.BytesIO(archive.read(ARRAYS)), allow_pickle=False) as stored:
        flat = dict(stored)

    def decode(table: dict[str, Any]) -> Any:
        if ":array:" in table:
            values = flat[table[":array:"]][table["start"] :][: math.prod(table["shape"])]
            return values.copy().reshape(table["shape"], order=table["order"])
        return float(table[":float:"]) if ":float:" in table else table

    return json.loads(text, object_hook=decode)["attributes"]


def build(cls: type[T], table: dict[str, Any]) -> T:
    """The dataclass, and those inside it, that a table from `read` stands for."""
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    config = ConfigDict(arbitrary_types_allowed=True, extra="forbid")
    try:
        # In a list, because pydantic takes no configuration for a bare dataclass.
        return TypeAdapter(list[cls], config=config).validate_python([table])[0]  # type: ignore[valid-type]
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"][1:]))
        raise InputError(f"the model is damaged, or another algorithm's: it has no fitting {field}") from None


class _Encoder:
    def __init__(self) -> None:
        self.parts: dict[str, list[Array]] = {}
        self._sizes: dict[str, int] = {}
        self._references: dict[int, dict[str, Any]] = {}  # earlier iterates share most of their arrays

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._references.get(id(value)) or self._add(value)
        if dataclasses.is_dataclass(value):
            names = {each.metadata.get("alias", each.name): each.name for each in dataclasses.fields(value)}
            return {stored: self.encode(getattr(value, name)) for stored, name in names.items()}
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return {":float:": str(value)} if isinstance(value, float) and not math.isfinite(value) else value

    def _add(self, array: Array) -> dict[str, Any]:
        # The order in memory decides how products are rounded, and a resumed run must repeat that.
        dtype, order = array.dtype.name, "F" if np.isfortran(array) else "C"
        start = self._sizes.get(dtype, 0)
        self.parts.setdefault(dtype, []).append(array.ravel("A"))
        self._sizes[dtype] = start + array.size
        self._references[id(array)] = {":array:": dtype, "start": start, "shape": array.shape, "order": order}
        return self._references[id(array)]
