"""Write docs/settings.md from the settings models: ``python -m scripts.settings_reference``."""

from pathlib import Path
from typing import Literal, get_args, get_origin

from napari_sparse_recon.core.settings import Settings, WeightedSettings, kinds_of
from napari_sparse_recon.methods import all_methods

PAGE = Path(__file__).parent.parent / "docs" / "settings.md"
HEAD = """# Settings

Each is a keyword of its function, a field of its widget, a key of a recipe and, with hyphens, an option of its
subcommand. This page is written by `python -m scripts.settings_reference`.

A number outside a setting's range is refused at once. The ranges are of magnitudes: 0 and negative numbers are allowed
only where they have a meaning.
"""
TABLE = "| Setting | Default | Range | Meaning |\n|---|---|---|---|"


def code(values):
    return ", ".join(f"`{value}`" for value in values)


def condition(shown):
    return "".join(f" Only with `{name}` {code(values)}." for name, values in (shown.when or {}).items())


def limits(model, name):
    field, (least, most) = model.model_fields[name], model.limits_of(name)
    if not any(kind in (int, float) or get_origin(kind) is tuple for kind in kinds_of(field.annotation)):
        return ""
    least = max([least, *(bound.ge for bound in field.metadata if hasattr(bound, "ge"))])
    most = min([most, *(bound.le for bound in field.metadata if hasattr(bound, "le"))])
    return f"{max(least, 1) if int in kinds_of(field.annotation) else least:g} to {most:g}"


def row(model, name):
    field, shown = model.model_fields[name], model.presentation(name)
    default = "needed" if field.is_required() else shown.blank if field.default is None else f"`{field.default}`"
    choices = [value for kind in kinds_of(field.annotation) if get_origin(kind) is Literal for value in get_args(kind)]
    meaning = field.description + (f" One of {code(choices)}." if choices else "") + condition(shown)
    return f"| `{name}`{f' ({shown.unit})' if shown.unit else ''} | {default} | {limits(model, name)} | {meaning} |"


def reference():
    shared = {name: row(WeightedSettings, name) for name in WeightedSettings.model_fields if name != "method"}
    lines = [HEAD, "## Shared\n", TABLE, *shared.values()]
    for name, method in all_methods().items():
        model = method.settings
        lines += [f"\n## {name}\n"]
        if not issubclass(model, WeightedSettings):
            lines += [f"Of the shared settings, it has {code(n for n in shared if n in Settings.model_fields)}.\n"]
        lines += [TABLE, *(line for field in model.model_fields if (line := row(model, field)) != shared.get(field))]
        lines += [
            f"| `{spec.name}` (array) | none | | {spec.help}{condition(spec.shown)} |" for spec in method.array_inputs
        ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
