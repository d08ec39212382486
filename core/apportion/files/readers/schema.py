"""The JSON Schema of a scenario file, generated from the models that check one."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from apportion.files.readers.source import AgentFile
from apportion.model.fields import MAX_HEARD
from apportion.model.limits import MAX_WEIGHT, MIN_WEIGHT
from apportion.model.names import MAX_NAME_CHARS
from apportion.model.scenario import Scenario

_KEYWORDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum"}
# A file may write an id as a bare number: it is read as the text that was typed.
_NAME = {"type": ["string", "number"], "minLength": 1, "maxLength": MAX_NAME_CHARS}
_PHASES = {"type": ["array", "string", "integer"], "items": {"type": ["string", "integer"]}}


class _Generator(GenerateJsonSchema):
    def callable_schema(self, schema: Any) -> JsonSchemaValue:
        return {}  # only a custom cost has functions, and it is taken out

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    schema = Scenario.model_json_schema(schema_generator=_Generator)
    models, keys = schema["$defs"], schema["properties"]
    del models["Custom"]
    cost = models["Agent"]["properties"]["cost"]
    cost["oneOf"].remove({"$ref": "#/$defs/Custom"})
    models["Kind"]["properties"]["cost"] = cost
    for kind, reference in cost.pop("discriminator")["mapping"].items():
        if model := models.get(reference.rpartition("/")[2]):
            model["required"] = ["kind", *model.get("required", [])]
            del model["properties"]["kind"]["default"]
            if curvature := model["properties"].get("c2" if kind == "polynomial" else "a"):
                curvature["minimum"] = 0
    for entry in ("Agent", "Placeholder", "Group"):
        models[entry]["properties"]["id"] = _NAME
        models[entry]["properties"]["group"]["anyOf"][0] = _NAME
    for entry in ("Agent", "Placeholder"):
        models[entry]["properties"]["hears"]["anyOf"][0] |= {"items": _NAME, "maxItems": MAX_HEARD}
        models[entry]["properties"]["phases"]["anyOf"][0] = _PHASES
    models["WeightedLimit"]["properties"]["id"] = _NAME
    for weight in (
        models["WeightedLimit"]["properties"]["of"]["additionalProperties"],
        models["Kind"]["properties"]["uses"],
    ):
        weight |= {"ge": MIN_WEIGHT, "le": MAX_WEIGHT}
    models["Agent"]["required"].remove("cost")
    models["Agent"]["anyOf"] = [{"required": ["cost"]}, {"required": ["kinds"]}]
    models["Agent"]["if"] = {"properties": {"can_stop": {"const": True}}, "required": ["can_stop"]}
    models["Agent"]["then"] = {"properties": {"min": {"exclusiveMinimum": 0}}, "required": ["min"]}
    models["SwitchCommand"]["properties"]["payload"]["type"] = ["string", "integer"]
    for sensor in ("Actual", "DrawSensor", "Wants", "Feed", "GroupMeter"):
        steps = models[sensor]["properties"]["key"]["anyOf"][1]
        steps |= {"items": {"type": ["string", "integer"]}, "minItems": 1}
    edge = models["Graph"]["properties"]["edges"]["anyOf"][0]["items"]
    edge["prefixItems"] = [_NAME, _NAME]

    models["AgentFile"] = AgentFile.model_json_schema(schema_generator=_Generator)
    file_name = models["AgentFile"]["properties"]["file"]
    keys["agents"] = {"anyOf": [keys["agents"], file_name, {"$ref": "#/$defs/AgentFile"}]}
    models["Group"]["properties"]["stale_max"] = models["GroupMeter"]["properties"]["stale_max"]
    _allow_defaults(schema)
    keys["$schema"] = {"type": "string"}
    schema["if"] = {"properties": {"agents": {"type": "array"}}}
    schema["then"] = {
        "anyOf": [
            {"required": ["total"]},
            {"required": ["totals"]},
            {"required": ["total_is"], "properties": {"total_is": {"const": "ceiling"}}},
        ]
    }
    schema["title"] = "Apportion scenario"
    schema["description"] = "A total, the agents that share it, and how they negotiate."
    return {"$schema": _Generator.schema_dialect, **_standard(schema)}


def _allow_defaults(schema: dict[str, Any]) -> None:
    """With `defaults`, only the two together need be whole. So only their keys are checked."""
    keys = schema["properties"]
    entry: dict[str, Any] = {key: {} for key in schema["$defs"]["Agent"]["properties"]}
    partial = {"type": "object", "properties": entry, "additionalProperties": False}
    whole, *files = keys["agents"]["anyOf"]
    keys["defaults"] = partial
    keys["agents"] = {"anyOf": [{"type": "array", "items": partial | {"required": ["id"]}}, *files]}
    schema["anyOf"] = [
        {"properties": {"agents": {"anyOf": [whole, *files]}}},
        {"required": ["defaults"]},
    ]


def _standard(part: Any) -> Any:
    """Pydantic leaves a bound under its own name where a validator stands before it."""
    if isinstance(part, dict):
        return {_KEYWORDS.get(key, key): _standard(value) for key, value in part.items()}
    return list(map(_standard, part)) if isinstance(part, list) else part
