"""Parse the text of a problem file: TOML, JSON or YAML."""

import json
import re
import tomllib
from collections.abc import Iterable
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import decode, guessed_characters

# Ample for the largest plant, and small enough that a wrong file is refused before it fills the memory.
MAX_BYTES, MAX_VALUES, MAX_DEPTH = 64 << 20, 5_000_000, 16
TOO_DEEP = f"it nests deeper than the limit of {MAX_DEPTH} levels"
TOO_MANY = f"it holds more than the limit of {MAX_VALUES:,} values"

_YAML_WORDS: dict[str, Any] = dict.fromkeys(("", "~", "null")) | {".inf": "inf", "+.inf": "inf", "-.inf": "-inf"}
_YAML_WORDS[".nan"] = "nan"
# A key's one value, or an entry of a list whose other commas have a space after them.
_DECIMAL_COMMA = re.compile(r"[=:]\s*(-?\d+,\d+)|(?<![\d.,])(-?\d+,\d+)(?:[,;] |;)|(?:[,;] |;)(-?\d+,\d+)(?![\d.,])")


def parse_toml(content: bytes) -> Any:
    return tomllib.loads(_text(content))


def parse_json(content: bytes) -> Any:
    return json.loads(_text(content), object_pairs_hook=_unique)


def parse_yaml(content: bytes) -> Any:
    import yaml

    # The base loader leaves scalars as text. YAML's own typing reads 1e-3 as text, 010 as 8 and "no" as False.
    class Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
        def construct_scalar(self, node: Any) -> Any:
            return node.value if node.style else _YAML_WORDS.get(node.value.lower(), node.value)

        def construct_mapping(self, node: Any, deep: bool = False) -> dict[str, Any]:
            pairs = self.construct_pairs(node, deep=True)
            table = _unique((key, value) for key, value in pairs if key != "<<")
            for merged in (value for key, value in pairs if key == "<<"):
                for defaults in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(defaults, dict):
                        raise InputError(
                            f"the << on line {node.start_mark.line + 1} must name a table, as in <<: *base"
                        )
                    table = defaults | table
            return table

    text, depth = _text(content), 0
    for seen, event in enumerate(yaml.parse(text, Loader)):  # building the tree recurses in C, so look first
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH or seen > MAX_VALUES:
            raise InputError(TOO_DEEP if depth > MAX_DEPTH else TOO_MANY)
    documents = [document for document in yaml.load_all(text, Loader) if document is not None]
    if len(documents) > 1:
        raise InputError(f"it holds {len(documents)} documents, parted by ---; keep one")
    return documents[0] if documents else None


def check_size(table: Any, most: int) -> None:
    """Count level by level, so that YAML aliases which expand without end are refused early."""
    level, values = [table], 0
    for _ in range(MAX_DEPTH):
        values += sum(item.size for item in level if isinstance(item, np.ndarray))
        groups = [i.values() if isinstance(i, dict) else i for i in level if isinstance(i, dict | list)]
        values += sum(map(len, groups))
        if values > most:
            raise InputError(TOO_MANY)
        if not groups:
            return
        level = [item for group in groups for item in group]
    raise InputError(TOO_DEEP)


def likely_cause(content: bytes) -> str:
    """What may be behind an error that a parser or a later check puts in other words, as a sentence to add."""
    guessed = guessed_characters(content)
    for number, line in enumerate(_text(content).split("\n"), 1):
        code = line.split("#")[0]
        if "\\" in code and guessed & set(code):
            return f". Line {number} is not UTF-8: save the file as UTF-8"
        if code.startswith("```"):
            return f". Line {number} is a Markdown code fence: remove it"
        if found := _DECIMAL_COMMA.search(code):
            return f". Line {number} has {found[found.lastindex or 0]}: if that is a decimal comma, write a point"
        if found := re.search(r"[=:\[,]\s*([“”„‘’–—])", code):
            return f". Line {number} has the typographic {found[1]}: write a plain quote or minus sign"
    return ""


def _text(content: bytes) -> str:
    # Text pasted from a page or a paper brings spaces and minus signs that no parser knows.
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ")
    return re.sub("\N{MINUS SIGN}(?=[\\d.])", "-", text)


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"it gives {key} twice; keep one")
        table[key] = value
    return table
