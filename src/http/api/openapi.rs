//! The OpenAPI document, written from the table of routes.

use serde_json::{Value, json};

use super::route::{Answer, Call, Route, route};
use super::shape::{INTEGER, Shape, TEXT};
use super::{JSON, VERSION, detail, send_json};
use crate::base::error::Result;
use crate::http::Response;
use crate::http::response::phrase;

/// Any request can be malformed, slow, large, or one too many.
const REFUSALS: [u16; 6] = [400, 408, 411, 413, 429, 431];

pub fn routes() -> Vec<Route> {
    let pointer = |path, redirect: fn(&Call) -> Result<Response>| Route {
        status: 307,
        ..route("GET", path, "Go to the OpenAPI document").sends(JSON, redirect)
    };
    let this = route("GET", "/openapi.json", "This document")
        .sends(JSON, |call| Ok(send_json(200, &document(call.api.routes()))));
    // Locations are relative, for the sake of proxies. So `/docs/`, with its slash, takes a second step.
    let from_beside = ["/docs", "/redoc"].map(|path| pointer(path, |_| redirect("openapi.json")));
    let from_below =
        ["/docs/openapi.json", "/redoc/openapi.json"].map(|path| pointer(path, |_| redirect("../openapi.json")));
    [this].into_iter().chain(from_beside).chain(from_below).collect()
}

/// CHAPPS has pages there that load their scripts from other sites.
fn redirect(location: &'static str) -> Result<Response> {
    Ok(detail(307, "open openapi.json in any OpenAPI viewer").with("Location", location))
}

fn document(routes: &[Route]) -> Value {
    let mut paths = json!({});
    for route in routes.iter().filter(|route| route.status != 307) {
        paths[&route.path][route.method.to_lowercase()] = operation(route);
    }
    let invalid = Shape::Object(vec![("status_code", INTEGER), ("message", TEXT), ("data", TEXT.optional())]);
    json!({
        "openapi": "3.1.0",
        "info": {"title": "postconfirm", "version": VERSION, "description": "See postconfirm-http(7)."},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": {"Error": Shape::Object(vec![("detail", TEXT)]).schema(false), "Invalid": invalid.schema(false)},
        },
    })
}

fn operation(route: &Route) -> Value {
    let parameter = |place, name: &str, shape: &Shape| json!({"name": name, "in": place, "required": shape.is_required(), "schema": shape.present().schema(true)});
    let in_path = route.path_parameters().map(|(name, shape)| parameter("path", name, &shape));
    let in_query = route.parameters.iter().map(|(name, shape)| parameter("query", name, shape));
    let words: Vec<_> = route.path.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let mut operation = json!({
        "operationId": format!("{}_{}", route.method.to_lowercase(), words.join("_")),
        "summary": route.summary,
        "tags": words[..1],
        "parameters": Value::from_iter(in_path.chain(in_query)),
        "responses": responses(route),
    });
    if let Some(body) = &route.body {
        operation["requestBody"] =
            json!({"required": body.is_required(), "content": {JSON: {"schema": body.schema(true)}}});
    }
    if !route.needs_token {
        operation["security"] = json!([]);
    }
    operation
}

fn responses(route: &Route) -> Value {
    let response = |status: u16, media_type: &str, schema: Value| {
        (status.to_string(), json!({"description": phrase(status), "content": {media_type: {"schema": schema}}}))
    };
    let success = match &route.answer {
        Answer::Plain(media_type, _) => response(route.status, media_type, json!({})),
        Answer::Enveloped(fields, _) => {
            let envelope =
                vec![("version", TEXT), ("timestamp", Shape::Number), ("dry_run", Shape::Boolean.optional())];
            response(route.status, JSON, Shape::Object([envelope, fields.clone()].concat()).schema(false))
        }
    };
    let possible: &[u16] = match route.method {
        _ if !route.needs_token => &[503],
        "GET" => &[401, 404, 422, 503],
        _ => &[401, 404, 409, 422, 503],
    };
    let failure = |&status: &u16| {
        let name = if status == 422 { "Invalid" } else { "Error" };
        response(status, JSON, json!({"$ref": format!("#/components/schemas/{name}")}))
    };
    possible.iter().chain(&REFUSALS).map(failure).chain([success]).collect()
}
