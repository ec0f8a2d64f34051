"""Prints docs/settings.md from the declarations."""

from beblid_ros.launching.arguments import ARGUMENTS
from beblid_ros.settings import nodes as nodes
from beblid_ros.settings.declaration import Settings
from beblid_ros.settings.extract import ExtractSettings
from beblid_ros.settings.front_end import DetectorSettings, FrontEndSettings, MatcherSettings
from beblid_ros.settings.inputs import CameraSettings, InputSettings
from beblid_ros.settings.places import LoopSettings
from beblid_ros.training.recipe import Recipe

# Title, who takes them, the group, and the groups that it includes.
SECTIONS: list[tuple[str, str, type[Settings], tuple[type[Settings], ...]]] = [
    ("Detector", "`Detector`, and everything that takes the front end's settings.", DetectorSettings, ()),
    ("Matcher", "`Matcher`, `matcher_node`, and everything that takes the front end's settings.", MatcherSettings, ()),
    (
        "Front end",
        "`FrontEnd`, `feature_node` and `beblid replay`.",
        FrontEndSettings,
        (DetectorSettings, MatcherSettings),
    ),
    ("Camera", "`feature_node`, `beblid replay` and `beblid play`.", CameraSettings, ()),
    ("Input", "`beblid replay` and `beblid play`.", InputSettings, (CameraSettings,)),
    ("feature_node", "", nodes.FeatureNodeSettings, (FrontEndSettings, CameraSettings)),
    ("matcher_node", "", nodes.MatcherNodeSettings, (MatcherSettings,)),
    ("odometry_node", "", nodes.OdometryNodeSettings, ()),
    ("Loops", "`place_node` and `beblid replay --loops`. `Places` takes the first two.", LoopSettings, ()),
    (
        "Pipeline",
        "`Pipeline`, which also takes the settings of the front end, the camera and loops.",
        nodes.PipelineSettings,
        (FrontEndSettings, CameraSettings, LoopSettings),
    ),
    ("place_node", "", nodes.PlaceNodeSettings, (LoopSettings,)),
    ("trainer_node", "", nodes.TrainerNodeSettings, ()),
    (
        "Extract",
        "`beblid extract`, which also takes the detector's and the matcher's.",
        ExtractSettings,
        (DetectorSettings, MatcherSettings),
    ),
    ("Recipe", "Recipe files and `beblid train`.", Recipe, ()),
]


def page() -> str:
    lines = [
        "# Settings",
        "",
        "A setting has one name as a keyword, a ROS parameter and a YAML key. As a flag, its `_` is `-`.",
        "`make docs` writes this page from the declarations.",
    ]
    for title, users, group, included in SECTIONS:
        lines += ["", f"## {title}", "", *([f"For {users}", ""] if users else [])]
        lines += ["| Name | Default | Values | Meaning |", "| --- | --- | --- | --- |"]
        for name, declared in group.declarations().items():
            if not any(name in other.declarations() for other in included):
                default = "" if declared.default == "" else f"`{str(declared.default).lower()}`"
                lines.append(f"| `{name}` | {default} | {declared.allowed()} | {declared.help} |")
    lines += [
        "",
        "## Launch arguments",
        "",
        "`beblid run` takes those of `features`, `odometry` and `slam` as flags.",
        "",
    ]
    lines += ["| Name | Launch files | Meaning |", "| --- | --- | --- |"]
    for name in dict.fromkeys(name for arguments in ARGUMENTS.values() for name in arguments):
        files = [kind for kind in ARGUMENTS if name in ARGUMENTS[kind]]
        meanings = dict.fromkeys(ARGUMENTS[kind][name].help for kind in files)
        lines.append(f"| `{name}` | {', '.join(files)} | {' Or: '.join(meanings)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page())
