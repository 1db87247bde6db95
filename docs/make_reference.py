"""Writes the tables of configuration.md from the descriptions of the config's keys. Run it after changing one."""

import json
import re
from pathlib import Path

from tweezer_hil.drivers.lines.settings import LinesSettings

from tweezer_hil.config.backends import backend_class
from tweezer_hil.config.check import SECTIONS
from tweezer_hil.config.outputs import GainTable, OutputTable
from tweezer_hil.config.schema import BACKEND, key_schema
from tweezer_hil.config.sections import Mqtt, ScheduledChange
from tweezer_hil.frontend.volts import WiredSettings

PAGE = Path(__file__).with_name("configuration.md")
MARK = "<!-- docs/make_reference.py writes all that follows. -->\n"
SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
HEAD = "| key | default | range | meaning |\n|---|---|---|---|\n"
PLANT = f"""
## [plant]

The *plant* is the ring together with the device that reads and drives it, and a *backend* is the code for one kind of
plant. One config can describe both a rig and its simulated twin, since the tables that are not in use are checked for
misspelt keys only. A backend of your own has its settings in `[plant.params]`.

{HEAD}| `backend` | `"sim"` |  | {BACKEND} |
"""


def number(value):
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:,g}" if abs(value) < 1e6 else f"{value:.3g}")


def line(key, field):
    schema = key_schema(field)
    meaning = schema["description"]
    limits = " and ".join(f"{sign} {number(schema[bound])}" for bound, sign in SIGNS.items() if bound in schema)
    limits = limits.removeprefix("≥ ").replace(" and ≤", " to") if {"minimum", "maximum"} <= schema.keys() else limits
    if unnamed := [choice for choice in schema.get("enum", []) if f'"{choice}"' not in meaning]:
        meaning += f" The choices are {', '.join(f'`{json.dumps(choice)}`' for choice in unnamed)}."
    default = f"`{json.dumps(schema['default'])}`" if "default" in schema else "required" * field.is_required()
    return "| `{}` | {} | {} | {} |\n".format(key, default, limits, meaning.replace("|", "\\|"))


def section(title, model):
    fields = model.model_fields
    if issubclass(model, WiredSettings) and model is not WiredSettings:
        fields = {key: field for key, field in fields.items() if key in model.__annotations__}
    about = "\n".join(each.strip() for each in model.__doc__.strip().splitlines())
    return f"\n{title}\n\n{about}\n\n{HEAD}" + "".join(map(line, fields, fields.values()))


def page():
    def core(*names):
        return [section(f"## [{name}]", SECTIONS[name]) for name in names]

    def backends(*names):
        return [section(f"### [plant.{name}]", backend_class(name).settings_model) for name in names]

    parts = [
        *core("ring", "coupling", "control", "loop"),
        section("## [[schedule]]", ScheduledChange),
        PLANT,
        *backends("sim"),
        section("### The analog front end", WiredSettings),
        *backends("serial", "nidaq", "spice"),
        section("### [plant.lines]", LinesSettings),
        *core("bench", "safety", "record", "analysis"),
        section("## [outputs.NAME]", OutputTable),
        section("### The gains among declared outputs", GainTable),
        section("## [mqtt]", Mqtt),
        *core("commands"),
    ]
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
