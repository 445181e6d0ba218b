"""The contents of model.pt."""

from typing import Any

from ._versions import require_version

MODEL_VERSION = 7


def upgrade_model(contents: dict[str, Any], path: object) -> dict[str, Any]:
    version = require_version(path, contents.get("format_version"), MODEL_VERSION)
    contents = dict(contents)
    if version < 2:  # The model held one real field, unscaled.
        contents |= {"fields": ["u"], "complex": False, "offsets": [0.0], "scales": [1.0]}
    if version < 3:  # Its axes were x, y and z, with no volume element.
        contents |= {"axes": [], "factor": None}
    if version < 4:  # It had one tanh network.
        window = {name: contents[name] for name in ("hidden", "offsets", "scales")}
        window |= {"time": contents["spans"][0], "activation": "tanh"}
        contents["windows"] = [window | {"harmonics": contents["periodic"]}]
    if version < 5:
        contents["unknowns"] = []
    if version < 6:  # The run's verdict was only in metrics.json.
        contents["outcome"] = {}
    if version < 7:
        contents["error_map"] = None
    return contents
