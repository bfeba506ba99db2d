//! The OpenAPI document, made from the tables of routes.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use slotway_topology::api::{ErrorResponse, SESSION_COOKIE};

use super::idempotency::MAX_KEY_BYTES;
use super::operation::Operation;
use super::table::{Effect, Entry};

pub(super) fn document(entries: impl Iterator<Item = Entry>) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut answers =
        settings.with(|settings| settings.definitions_path = "/components/schemas".into()).into_generator();

    let mut paths = json!({});
    for entry in entries {
        paths[entry.path][entry.method.as_str().to_lowercase()] = operation(&entry, &mut answers);
    }
    let failure = json!({"application/json": {"schema": answers.subschema_for::<ErrorResponse>()}});
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": "Slotway", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": answers.take_definitions(true),
            "responses": {"Failure": {"description": "Why the request failed", "content": failure}},
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "session": {"type": "apiKey", "in": "cookie", "name": SESSION_COOKIE},
            },
        },
    });
    unlink(&mut document);
    document
}

fn operation(entry: &Entry, answers: &mut SchemaGenerator) -> Value {
    let words = entry.path.trim_start_matches("/api/v1").split(|c: char| !c.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let roles = entry.access.roles();
    let security = roles.iter().flat_map(|role| [json!({"token": [role]}), json!({"session": [role]})]);
    let fields = json!({
        "operationId": format!("{}_{}", entry.method.as_str().to_lowercase(), words.join("_")),
        "summary": entry.summary,
        "tags": [words[0]],
        "security": security.collect::<Vec<_>>(),
        "responses": {"default": {"$ref": "#/components/responses/Failure"}},
    });
    let variables = entry.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let variable = |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}});
    let mut operation = Operation { fields, parameters: variables.map(variable).collect(), answers };
    (entry.describe)(&mut operation);
    if entry.effect != Effect::None {
        operation.parameters.push(json!({
            "name": "Idempotency-Key",
            "in": "header",
            "description": "A request that repeats this value gets the first one's answer and is not run again.",
            "schema": {"type": "string", "minLength": 1, "maxLength": MAX_KEY_BYTES},
        }));
    }
    operation.fields["parameters"] = operation.parameters.into();
    operation.fields
}

/// Where a route reads a field named `dry_run`.
pub(super) struct DryRunPlaces {
    pub query: bool,
    pub body: bool,
}

pub(super) fn dry_run_places(entry: &Entry) -> DryRunPlaces {
    let operation = operation(entry, &mut SchemaGenerator::default());
    let mut parameters = operation["parameters"].as_array().into_iter().flatten();
    let body = &operation["requestBody"]["content"]["application/json"]["schema"];
    DryRunPlaces {
        query: parameters.any(|parameter| parameter["name"] == "dry_run"),
        body: !body["properties"]["dry_run"].is_null(),
    }
}

/// Descriptions come from doc comments, whose links mean nothing outside rustdoc.
fn unlink(value: &mut Value) {
    match value {
        Value::String(text) => *text = text.replace("[`", "`").replace("`]", "`").replace("Self::", ""),
        Value::Array(items) => items.iter_mut().for_each(unlink),
        Value::Object(fields) => fields.values_mut().for_each(unlink),
        _ => {}
    }
}
