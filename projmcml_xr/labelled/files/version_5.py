"""What format versions up to 5 stored of a model, restated in version 6.

They had one field at most, with no name, whose description lay among the recipe's own keys.
"""

from ...numerics.rows import Stored


def migrated(model: Stored) -> Stored:
    recipe = model["recipe"]
    usual: Stored = {"locator": None, "crs": None, "time": None, "varying": [], "centres": {}}
    field: Stored = {"name": "", **{key: recipe.get(key, otherwise) for key, otherwise in usual.items()}}
    fields = [] if field["locator"].get("kind") == "nowhere" else [field]
    return model | {"recipe": recipe | {"fields": fields}}
