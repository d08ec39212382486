"""The JSON Schema of a scenario file, generated from the models that check one."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from apportion.files.readers.descriptions import descriptions_of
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

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        model = super().model_schema(schema)
        for key, description in descriptions_of(schema["cls"]).items():
            model["properties"][key]["description"] = description
        return model

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    schema = Scenario.model_json_schema(schema_generator=_Generator)
    models, keys = schema["$defs"], schema["properties"]
    del models["Custom"]
    for owner in ("Agent", "Kind"):
        cost = models[owner]["properties"]["cost"]
        cost["oneOf"].remove({"$ref": "#/$defs/Custom"})
        kinds = cost.pop("discriminator")["mapping"]
    for kind, reference in kinds.items():
        if model := models.get(reference.rpartition("/")[2]):
            model["required"] = ["kind", *model.get("required", [])]
            del model["properties"]["kind"]["default"]
            if curvature := model["properties"].get("c2" if kind == "polynomial" else "a"):
                curvature["minimum"] = 0
    for entry in ("Agent", "Placeholder", "Group"):
        models[entry]["properties"]["id"] |= _NAME
        models[entry]["properties"]["group"]["anyOf"][0] = _NAME
    for entry in ("Agent", "Placeholder"):
        models[entry]["properties"]["hears"]["anyOf"][0] |= {"items": _NAME, "maxItems": MAX_HEARD}
        models[entry]["properties"]["phases"]["anyOf"][0] = _PHASES
    models["WeightedLimit"]["properties"]["id"] |= _NAME
    for weight in (
        models["WeightedLimit"]["properties"]["of"]["additionalProperties"],
        models["Kind"]["properties"]["uses"],
    ):
        weight |= {"ge": MIN_WEIGHT, "le": MAX_WEIGHT}
    models["Agent"]["required"].remove("cost")
    models["Agent"]["anyOf"] = [{"required": ["cost"]}, {"required": ["kinds"]}]
    models["SwitchCommand"]["properties"]["payload"]["type"] = ["string", "integer"]
    for sensor in ("Actual", "DrawSensor", "Wants", "Feed", "GroupMeter"):
        steps = models[sensor]["properties"]["key"]["anyOf"][1]
        steps |= {"items": {"type": ["string", "integer"]}, "minItems": 1}
    edge = models["Graph"]["properties"]["edges"]["anyOf"][0]["items"]
    edge["prefixItems"] = [_NAME, _NAME]

    models["AgentFile"] = AgentFile.model_json_schema(schema_generator=_Generator)
    file_name = models["AgentFile"]["properties"]["file"]
    file_name = {key: value for key, value in file_name.items() if key != "description"}
    about_agents = keys["agents"].pop("description")
    keys["agents"] = {"anyOf": [keys["agents"], file_name, {"$ref": "#/$defs/AgentFile"}]}
    models["Group"]["properties"]["stale_max"] = models["GroupMeter"]["properties"]["stale_max"]
    _allow_defaults(schema)
    keys["agents"]["description"] = about_agents
    keys["$schema"] = {"type": "string", "description": "Where an editor finds this schema."}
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
    agent = schema["$defs"]["Agent"]["properties"]
    entry = {key: {"description": value["description"]} for key, value in agent.items()}
    partial = {"type": "object", "properties": entry, "additionalProperties": False}
    whole, *files = keys["agents"]["anyOf"]
    keys["defaults"] = partial | {"description": "Keys for every agent that does not give them."}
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
