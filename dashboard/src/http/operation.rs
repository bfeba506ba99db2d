//! One route's part of the OpenAPI document.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

/// One route's part of the document, which its handler's types fill in.
pub(super) struct Operation<'a> {
    pub fields: Value,
    pub parameters: Vec<Value>,
    /// Names the types of answers, in the document's components.
    pub answers: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    pub(super) fn answers<T: JsonSchema>(&mut self) {
        let schema = self.answers.subschema_for::<T>();
        self.succeeds_with(json!({"application/json": {"schema": schema}}));
    }

    pub(super) fn answers_text(&mut self) {
        self.succeeds_with(json!({"text/plain": {"schema": {"type": "string"}}}));
    }

    pub(super) fn answers_bytes(&mut self) {
        self.succeeds_with(json!({"application/octet-stream": {}}));
    }

    pub(super) fn takes_bytes(&mut self) {
        self.fields["requestBody"] = json!({"required": true, "content": {"application/octet-stream": {}}});
    }

    fn succeeds_with(&mut self, content: Value) {
        self.fields["responses"]["200"] = json!({"description": "Success", "content": content});
    }

    pub(super) fn takes_body<T: JsonSchema>(&mut self) {
        let content = json!({"application/json": {"schema": request_schema::<T>()}});
        self.fields["requestBody"] = json!({"required": true, "content": content});
    }

    pub(super) fn takes_query<T: JsonSchema>(&mut self) {
        let query = request_schema::<T>();
        for (name, schema) in query["properties"].as_object().expect("a query is a struct") {
            let required = query["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            self.parameters
                .push(json!({"name": name, "in": "query", "required": required, "schema": schema}));
        }
    }
}

/// Written out in place, since a type that may omit a field in a request always has it in an answer.
fn request_schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().subschema_for::<T>().into()
}
