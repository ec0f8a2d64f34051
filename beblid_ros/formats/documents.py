"""YAML as people and other programs write it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from beblid_ros.errors import FileError, first_line
from beblid_ros.files import read_text

MAX_DOCUMENT_BYTES = 1 << 20


class _Loader(yaml.SafeLoader):
    """Reads OpenCV's tagged matrices as plain mappings, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if len(set(keys)) < len(keys):
            raise yaml.YAMLError(f"'{next(key for key in keys if keys.count(key) > 1)}' is given twice")
        return super().construct_mapping(node, deep)


_Loader.add_multi_constructor("tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True))
# YAML 1.1 takes 1e-5 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def parse_yaml(text: str, source: str | Path) -> dict[Any, Any]:
    text = re.sub(r"(?m)^%YAML[:\s].*$", "", text)
    # A tab is as wide as the file's own first level of spaces.
    text = text.expandtabs(min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", text)), default=2))
    # OpenCV needs no space after a name's colon.
    text = re.sub(r"(?m)^( *[A-Za-z][\w.]*:)(?=[-+\d\[])", r"\1 ", text)
    try:
        document = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, AttributeError, KeyError, OverflowError, RecursionError) as error:
        raise FileError(f"{source} is not valid YAML: {first_line(error)}") from error
    if not isinstance(document, dict):
        raise FileError(
            f"{source} must hold `name: value` lines, and holds {'nothing' if document is None else 'other text'}"
        )
    return document


def read_yaml(path: str | Path) -> dict[Any, Any]:
    return parse_yaml(read_text(path, MAX_DOCUMENT_BYTES), path)
