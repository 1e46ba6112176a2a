//! Generates the OpenAPI description from the routes, and from the types and comments of `api`.

use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::API_PREFIX;
use super::errors::status;
use super::routes::{Parameter, Route};
use crate::api::{ErrorBody, ErrorKind, WebhookEvent};
use crate::render::openapi as text;

/// The errors that routes can give, each with its name in the description.
const ERRORS: [(ErrorKind, &str); 7] = [
    (ErrorKind::BadRequest, "BadRequest"),
    (ErrorKind::Unauthenticated, "NoToken"),
    (ErrorKind::Forbidden, "Forbidden"),
    (ErrorKind::NotFound, "NoPlan"),
    (ErrorKind::Conflict, "NotNow"),
    (ErrorKind::Internal, "Failed"),
    (ErrorKind::Unavailable, "StateDamaged"),
];

pub(super) fn describe(routes: &[Route]) -> Value {
    let mut settings = SchemaSettings::draft2020_12().for_serialize();
    settings.definitions_path = "/components/schemas".into();
    let generator = &mut settings.into_generator();
    let paths: Map<_, _> =
        routes.iter().map(|route| (route.path.to_owned(), path_item(route, generator))).collect();
    let error = content(generator.subschema_for::<ErrorBody>());
    let responses: Map<_, _> = ERRORS
        .map(|(kind, name)| {
            (name.to_owned(), json!({"description": text::error(kind), "content": error}))
        })
        .into_iter()
        .collect();
    let webhook = json!({
        "operationId": "planEvent",
        "summary": text::WEBHOOK,
        "security": [],
        "requestBody": {"content": content(generator.subschema_for::<WebhookEvent>())},
        "responses": {"2XX": {"description": text::WEBHOOK_SUCCESS}},
    });
    let license = env!("CARGO_PKG_LICENSE");
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Kindred",
            "version": "1",
            "description": text::ABOUT,
            "license": {"name": license, "identifier": license},
        },
        "servers": [{"url": API_PREFIX}],
        "security": [{"token": []}],
        "paths": paths,
        "webhooks": {"plan": {"post": webhook}},
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": text::TOKEN}},
            "responses": responses,
            "schemas": generator.take_definitions(true),
        },
    })
}

fn content(schema: Schema) -> Value {
    json!({"application/json": {"schema": schema}})
}

fn path_item(route: &Route, generator: &mut SchemaGenerator) -> Value {
    let result = content((route.result_schema)(generator));
    let mut responses = json!({"200": {"description": text::SUCCESS, "content": result}});
    for (kind, name) in ERRORS.into_iter().filter(|&(kind, _)| can_give(route, kind)) {
        responses[status(kind).as_str()] =
            json!({"$ref": format!("#/components/responses/{name}")});
    }
    let mut operation = json!({"operationId": route.operation_id, "summary": route.summary, "responses": responses});
    if let Some(parameter) = parameter(&route.parameter) {
        operation["parameters"] = json!([parameter]);
    }
    let method = if route.is_decision { "post" } else { "get" };
    json!({method: operation})
}

fn can_give(route: &Route, kind: ErrorKind) -> bool {
    match kind {
        ErrorKind::BadRequest => !matches!(route.parameter, Parameter::None),
        ErrorKind::NotFound => matches!(route.parameter, Parameter::PlanId),
        ErrorKind::Conflict => route.may_conflict,
        _ => true,
    }
}

fn parameter(parameter: &Parameter) -> Option<Value> {
    Some(match parameter {
        Parameter::None => return None,
        Parameter::PlanId => {
            json!({"name": "id", "in": "path", "required": true, "schema": {"type": "integer"}})
        }
        Parameter::Query { name, range, default } => json!({
            "name": name,
            "in": "query",
            "schema": {"type": "integer", "minimum": range.start(), "maximum": range.end(), "default": default},
        }),
    })
}
