"""Prints docs/reference.md from the docstrings of the public names. `make reference` saves it."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module

MODULES = ("streamrir", "streamrir.paper", "streamrir.simulation")
# What the public names return, and where each is defined. Those homes are not public.
RETURNED = {
    "EstimateRing": "streaming.estimates",
    "EstimateReader": "streaming.estimates",
    "Arrival": "motion.arrivals",
    "Smoothed": "streaming.offline",
    "Run": "runs.reader",
    "Field": "field.field",
    "Location": "geometry.location",
    "Source": "files.sources",
    "EchoStatus": "cancel.status",
    "Status": "live.rig",
    "Leg": "motion.route",
    "Reflection": "motion.transition",
}
HEADING = """# API reference

Made from the docstrings by `make reference`, and the tests run every example. Only these names are kept stable.
[Embedding](embedding.md) has the rules on blocks, latency and threads. The examples begin with:

```python
>>> import numpy as np
>>> import streamrir
>>> from streamrir import paper
>>> from streamrir.simulation import Room, straight_path, white_noise
>>> room, path = Room(), straight_path()[:16000]  # the first second of the paper's scene
>>> feed = white_noise(len(path))
>>> mic = room.record(feed, path)

```
"""


def prose(thing: object) -> Iterator[str]:
    """A docstring's paragraphs, with its `Args:` as a table and its `Example:` as a block of code."""
    for paragraph in re.split(r"\n\n(?=\S)", inspect.getdoc(thing) or ""):
        title, _, body = paragraph.partition(":\n")
        if title == "Args":
            rows = (" ".join(each.split()).split(": ", 1) for each in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            yield "| Argument | Meaning |\n| --- | --- |\n" + "\n".join(f"| `{name}` | {text} |" for name, text in rows)
        elif title == "Example":
            yield f"```python\n{textwrap.dedent(body)}\n\n```"
        elif title in ("Returns", "Raises"):
            yield f"**{title}** {' '.join(body.split())}"
        else:
            yield paragraph


def call(name: str, function: object) -> str:
    signature = inspect.signature(function)  # type: ignore[arg-type]
    bare = [each.replace(annotation=each.empty) for key, each in signature.parameters.items() if key != "self"]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def function_entry(name: str, function: object) -> Iterator[str]:
    yield "```python\n" + textwrap.fill(call(name, function), 110, subsequent_indent="    ") + "\n```"
    yield from prose(function)


def class_entry(name: str, kind: type, is_made_by_users: bool) -> Iterator[str]:
    yield from function_entry(name, kind) if is_made_by_users else prose(kind)
    fields = (
        [each.name for each in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", ())
    )
    comments = dict(re.findall(r"^    (\w+): [^#\n]*# (.*)", inspect.getsource(kind), re.MULTILINE))
    rows = {field: comments.get(field, "") for field in fields if field[0] != "_"}
    members = {key: value for key, value in inspect.getmembers(kind) if key[0] != "_" and not hasattr(tuple, key)}
    rows |= {key: " ".join((each.__doc__ or "").split()) for key, each in members.items() if isinstance(each, property)}
    if rows:
        yield "| Attribute | Meaning |\n| --- | --- |\n" + "\n".join(
            f"| `{key}` | {text[:1].upper() + text[1:]} |" for key, text in rows.items()
        )
    for key, method in members.items():
        if inspect.isroutine(method):
            yield f"#### `{call(f'{name}.{key}', method)}`"
            yield from prose(method)


def entries() -> Iterator[str]:
    yield HEADING.rstrip()
    for module in map(import_module, MODULES):
        yield f"## `{module.__name__}`"
        for name in module.__all__:
            value = getattr(module, name)
            yield f"### `{name}`"
            if inspect.isclass(value):
                yield from class_entry(name, value, is_made_by_users=name not in ("Estimate", "Route"))
            else:
                yield from function_entry(name, value) if callable(value) else [f"`{value!r}`"]
    yield "## What they return"
    for name, home in RETURNED.items():
        yield f"### `{name}`"
        yield from class_entry(name, getattr(import_module(f"streamrir.{home}"), name), is_made_by_users=False)


if __name__ == "__main__":
    print("\n\n".join(entries()))
