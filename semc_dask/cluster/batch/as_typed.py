"""Reading YAML so that a value means what was typed.

To YAML 1.1 the account 012345 is 5349, the wall time 12:00:00 is 43200, and the queue `no` is False.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import yaml

_TAG = "tag:yaml.org,2002:"
_NOT_TEXT = {"cores", "processes", "job-cpu", "ncpus", "memory", "mem", "death-timeout", "use-stdin"}
_SECTIONS = {"distributed", "scheduler-options"}
"""These hold Dask's own settings, which are of many types."""


class _Loader(yaml.SafeLoader):
    def construct_yaml_int(self, node: Any) -> Any:
        if ":" in node.value:
            return node.value
        return int(node.value) if re.fullmatch(r"\d+", node.value) else super().construct_yaml_int(node)


_Loader.add_constructor(f"{_TAG}int", _Loader.construct_yaml_int)


def hyphenated(key: object) -> str:
    """Dask takes a hyphen and an underscore for the same."""
    return str(key).replace("_", "-")


def _keep_text(node: yaml.Node, above: tuple[yaml.Node, ...] = ()) -> yaml.Node:
    """The node with its scalars as text, but for nulls and the values of keys that take no text."""
    if node in above:
        raise ValueError("a section contains itself")
    inside = (*above, node)
    if isinstance(node, yaml.MappingNode):
        pairs = [
            (key, value if hyphenated(key.value) in _NOT_TEXT | _SECTIONS else _keep_text(value, inside))
            for key, value in node.value
        ]
        return yaml.MappingNode(node.tag, pairs, node.start_mark, node.end_mark)
    if isinstance(node, yaml.SequenceNode):
        items = [_keep_text(item, inside) for item in node.value]
        return yaml.SequenceNode(node.tag, items, node.start_mark, node.end_mark)
    guessed = node.tag.removeprefix(_TAG) in ("bool", "float", "int", "timestamp")
    return yaml.ScalarNode(f"{_TAG}str", node.value) if guessed else node


def load(text: str) -> Any:
    """A cluster file's content. Raises `yaml.YAMLError` or `ValueError`."""
    loader = _Loader(text)
    try:
        node = loader.get_single_node()
        return node and loader.construct_document(_keep_text(node))
    finally:
        loader.dispose()


def _configuration_files() -> Iterator[Path]:
    """Dask's, with the one that overrules all others last."""
    for path in map(Path, dask.config.paths):
        with suppress(OSError):
            files = sorted(path.iterdir()) if path.is_dir() else [path]
            yield from (file for file in files if file == path or file.suffix.lower() in (".json", ".yaml", ".yml"))


def _readings(system: str) -> Iterator[tuple[str, Any, Any]]:
    """Each key that the user has set for a system, what Dask made of its value, and what was typed."""
    for file in _configuration_files():
        # Dask has already complained of a file that is not YAML, and most have no such section.
        with suppress(OSError, ValueError, yaml.YAMLError, LookupError, TypeError, AttributeError):
            text = file.read_text(encoding="utf-8")
            parsed, typed = (document["jobqueue"][system] for document in (yaml.safe_load(text), load(text)))
            yield from ((hyphenated(key), value, typed[key]) for key, value in parsed.items())
    prefix = f"DASK_JOBQUEUE__{system.upper()}__"
    for name, text in os.environ.items():
        key = hyphenated(name.removeprefix(prefix).lower())
        if name.startswith(prefix) and key not in _NOT_TEXT:
            for value in dask.config.collect_env({"DASK_VALUE": text}).values():
                yield key, value, text if isinstance(value, int | float) else value


def configured(system: str) -> dict[str, Any]:
    """A system's section of Dask's configuration, with each value read again from where it was typed."""
    section = {hyphenated(key): value for key, value in (dask.config.get(f"jobqueue.{system}") or {}).items()}
    return section | {key: typed for key, parsed, typed in _readings(system) if section.get(key) == parsed}
