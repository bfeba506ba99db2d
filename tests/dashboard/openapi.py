"""Validates an OpenAPI document, and real exchanges against it. Both come as JSON on standard input."""

import json
import sys
from typing import Any

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

Json = dict[str, Any]


def faults(document: Json, described: Json, content_type: str, value: object) -> list[str]:
    schema = described["content"][content_type]["schema"]
    validator = Draft202012Validator({**schema, "components": document["components"]})
    return [f"{error.json_path}: {error.message}" for error in validator.iter_errors(value)]


def exchange_faults(document: Json, exchange: Json) -> list[str]:
    operation = document["paths"][exchange["route"]][exchange["method"]]
    if exchange["status"] != 200:
        failure = document["components"]["responses"]["Failure"]
        return faults(document, failure, exchange["content_type"], exchange["answer"])
    found = faults(document, operation["responses"]["200"], exchange["content_type"], exchange["answer"])
    if exchange["body"] is not None or "requestBody" in operation:
        found += faults(document, operation["requestBody"], "application/json", exchange["body"])
    known = {parameter["name"] for parameter in operation["parameters"] if parameter["in"] == "query"}
    return found + [f"{name} is not a parameter" for name in exchange["query"] if name not in known]


def main() -> None:
    given = json.load(sys.stdin)
    document = given["document"]
    for error in OpenAPIV31SpecValidator(document).iter_errors():
        print(f"document: {error.message}")
    for exchange in given["exchanges"]:
        for fault in exchange_faults(document, exchange):
            print(f"{exchange['method']} {exchange['route']}: {fault}")


if __name__ == "__main__":
    main()
