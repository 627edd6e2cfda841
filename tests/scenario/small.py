"""A scenario that runs in a few seconds, and a way to vary it."""

SMALL = """
[simulation]
start = 2024-07-15T17:00:00
timezone = "America/New_York"
hours = 4
step_minutes = 60
horizon_hours = 6
seed = 1
mode = "outer"

[grid]
source = "case9"
load_scale = [0.7, 0.6, 0.6, 0.7, 0.8, 0.9, 1.0, 0.8]

[weather]
temperature_c = 32

[[aggregator]]
name = "north"
bus = 4
fleet = [{ kind = "tcl", count = 30 }, { kind = "ev", count = 20 }]

[[aggregator]]
name = "south"
bus = 8
fleet = [{ kind = "tcl", count = 10 }]
"""


def write_scenario(folder, changes=None, more="", name="scenario.toml"):
    """Write SMALL with each key of `changes` replaced by its value, and `more` at the end."""
    text = SMALL
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text + more, encoding="utf-8")
    return folder / name
