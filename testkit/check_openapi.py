"""Prints a line for each way in which JSON values break a schema of the AIRS OpenAPI file.

Usage: check_openapi.py OPENAPI_FILE SCHEMA_NAME FILE_WITH_A_JSON_ARRAY
"""

import json
import sys
from pathlib import Path

import yaml  # type: ignore[import-untyped, unused-ignore]
from jsonschema import Draft4Validator, FormatChecker  # type: ignore[import-untyped, unused-ignore]


def main(openapi_file: str, schema_name: str, values_file: str) -> None:
    components = yaml.safe_load(Path(openapi_file).read_bytes())["components"]
    schemas = components["schemas"]
    # The file lags the service, which sends null for a tool side that was not submitted...
    schemas["IODetected"]["properties"]["detection_entries"]["type"] = ["array", "null"]
    # ...and takes a transaction id. With that added, a request has no reason to hold an unknown field.
    schemas["ScanRequest"]["properties"]["transaction_id"] = {"type": "string"}
    for name in ("ScanRequest", "AiProfile", "ScanContent", "ToolEvent"):
        schemas[name]["additionalProperties"] = False

    schema = {"$ref": f"#/components/schemas/{schema_name}", "components": components}
    validator = Draft4Validator(schema, format_checker=FormatChecker(["uuid"]))
    for index, value in enumerate(json.loads(Path(values_file).read_bytes())):
        for error in validator.iter_errors(value):
            print(f"value {index}, {error.json_path}: {error.message[:200]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
