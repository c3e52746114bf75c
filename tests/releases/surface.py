"""Describe the public names, arguments, flags and defaults of the streamrir that is imported.

Run on a release, it prints what `tests/releases/COMMIT.json` must hold. Never regenerate one of those.
"""

import dataclasses
import inspect
import json
import typing
from enum import Enum
from importlib import import_module
from pathlib import Path

import numpy as np
import typer

import streamrir
from streamrir.cli import app

MODULES = ("streamrir", "streamrir.paper", "streamrir.simulation")
STORED = Path(__file__).parents[1] / "files"


def arguments(function):
    """[name, whether it can be given by position, default] for each."""
    return [
        [
            name,
            each.kind is each.POSITIONAL_OR_KEYWORD,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for name, each in inspect.signature(function).parameters.items()
    ]


def members(kind):
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = dict.fromkeys(fields, "attribute")
    for name, member in inspect.getmembers(kind):
        if name not in fields and not name.startswith("_") and not hasattr(tuple, name):
            found[name] = arguments(member) if inspect.isroutine(member) else "attribute"
    return found


def returned_kinds():
    """What the public names return is public too, under whatever name."""
    noise = np.random.default_rng(0).standard_normal(600)
    stream, route = streamrir.RIRStream(taps=16), streamrir.Route.from_rirs([noise, noise], [0, 1], 16000)
    stream.process(noise, noise)
    values = {
        "ring": stream.estimates,
        "reader": stream.estimates.reader(),
        "arrival": stream.estimates.latest().arrivals()[0],
        "leg": route.legs[0][0],
        "reflection": route.legs[0][0].transition.reflections[0],
        "smoothed": streamrir.smooth(noise, noise, taps=16),
        "run": streamrir.open_run(STORED / "format1/run"),
        "field": streamrir.open_field(STORED / "field1"),
        "echo_status": streamrir.EchoCanceller().status,
    }
    status = typing.get_type_hints(streamrir.LiveRig.status.fget)["return"]  # there is no device to ask for one
    return {label: type(value) for label, value in values.items()} | {"status": status}


def python_surface():
    surface = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            surface[path] = arguments(value) if callable(value) else repr(value)
            if inspect.isclass(value):
                surface |= {f"{path}.{member}": each for member, each in members(value).items()}
    for label, kind in returned_kinds().items():
        surface |= {f"{label}.{member}": each for member, each in members(kind).items()}
    return surface


def command_surface():
    """[spellings, default, choices] for each flag; an argument's spelling is its position."""
    surface = {}
    for name, command in typer.main.get_command(app).commands.items():
        surface[name] = []
        for position, each in enumerate(command.params):
            spellings = each.opts if each.param_type_name == "option" else [position]
            choices = [choice.value for choice in type(each.default)] if isinstance(each.default, Enum) else []
            surface[name].append([spellings, "required" if each.required else str(each.default), choices])
    return surface


if __name__ == "__main__":
    parts = {"python": python_surface(), "commands": command_surface()}
    texts = []
    for part, rows in parts.items():  # a line for each name
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
        texts.append(f' "{part}": {{\n{lines}\n }}')
    print("{\n" + ",\n".join(texts) + "\n}")
