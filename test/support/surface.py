"""Everything that programs may rely on, as plain data."""

import dataclasses
import inspect
import json

import beblid_ros
from beblid_ros import opencv
from beblid_ros.cli.main import COMMANDS, build_parser
from beblid_ros.formats.messages.clouds import MATCH_RECORD, feature_record
from beblid_ros.launching.plans import ARGUMENTS
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.places.places import Loop
from beblid_ros.settings.nodes import NODE_SETTINGS


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [str(parameter.replace(annotation=parameter.empty)) for parameter in parameters]


def _described(value):
    if not inspect.isclass(value):
        return _signature(value) if callable(value) else value
    members = {name: member for name, member in vars(value).items() if not name.startswith("_") or name == "__init__"}
    if value is beblid_ros.Frame:
        return [field.name for field in dataclasses.fields(value)]
    return {name: _signature(m) if inspect.isfunction(m) else "attribute" for name, m in members.items()}


def _fields(record):
    return {name: f"{kind.base} at {offset}" for name, (kind, offset) in record.fields.items()}


def surface():
    return {
        "python": {
            name: _described(getattr(module, name)) for module in (beblid_ros, opencv) for name in module.__all__
        },
        "results": {kind.__name__: [field.name for field in dataclasses.fields(kind)] for kind in (Loop, Estimate)},
        "flags": {name: [(a.option_strings or [a.dest])[-1] for a in build_parser(name)._actions] for name in COMMANDS},
        "parameters": {name: group().values() for name, group in NODE_SETTINGS.items()},
        "launch": {name: list(arguments) for name, arguments in ARGUMENTS.items()},
        "messages": {"features": _fields(feature_record("u1", 64)), "matches": _fields(MATCH_RECORD)},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
