"""Settings that outlive the widget: a small versioned JSON file per method in the user's configuration folder."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from ...io.atomic import atomic_path

VARIABLE, VERSION = "SPARSE_RECON_CONFIG", 2
_NOW_AUTOMATIC = {"na_illumination": 0, "correct_drift": False}
"""Defaults that version 1 stored like any other value, and that would keep these from being chosen from the data."""


def folder() -> Path:
    return Path(os.environ.get(VARIABLE) or platformdirs.user_config_dir("napari-sparse-recon"))


def _path(name: str) -> Path:
    return folder() / f"{name}.json"


def _stored(name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        stored = json.loads(_path(name).read_bytes())
        if (
            isinstance(stored, dict)
            and isinstance(stored.get("version"), int)
            and isinstance(stored.get("settings"), dict)
        ):
            return stored
    return {"version": VERSION, "settings": {}}


def recall(name: str) -> dict[str, Any]:
    stored = _stored(name)
    settings = stored["settings"] if stored["version"] <= VERSION else {}
    if stored["version"] == 1:
        settings |= {key: None for key, default in _NOW_AUTOMATIC.items() if settings.get(key) == default}
    return settings


def remember(name: str, settings: Mapping[str, Any]) -> None:
    """A folder that cannot be written is no reason to stop a run, and a newer release's file is left alone."""
    if _stored(name)["version"] > VERSION:
        return
    with suppress(OSError):
        _path(name).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(_path(name), overwrite=True) as partial:
            partial.write_text(json.dumps({"version": VERSION, "settings": dict(settings)}, indent=2), encoding="utf-8")
