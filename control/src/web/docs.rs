//! The OpenAPI document as one page, which needs no script and nothing from elsewhere.

use std::{collections::BTreeMap, fmt::Write};

use serde_json::Value;

const HEAD: &str = r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Ferrule control API</title><style>
:root{color-scheme:light dark}body{font:15px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem}
h2{margin-top:2.5rem;text-transform:capitalize}h3{font:600 1em ui-monospace,monospace;margin:1.5rem 0 .25rem}p{margin:.25rem 0}
table{border-collapse:collapse;width:100%}td{padding:.2rem .75rem .2rem 0;vertical-align:top;border-top:1px solid #8884}
td:first-child{width:16rem;font-family:ui-monospace,monospace}td:nth-child(2){width:14rem}
</style><h1>Ferrule control API</h1>
<p>Send an API key or a JWT as <code>Authorization: Bearer</code>. This page is made from
<a href="api-docs/openapi.json">the OpenAPI document</a>."#;

pub(crate) fn page(document: &Value) -> String {
    let mut by_subject: BTreeMap<String, String> = BTreeMap::new();
    for (path, item) in members(document, "/paths") {
        for (method, operation) in members(item, "") {
            let html = by_subject.entry(text(operation, "/tags/0")).or_default();
            let roles: Vec<String> =
                items(operation, "/x-roles").map(|role| text(role, "")).collect();
            let roles = if roles.is_empty() { "anyone".into() } else { roles.join(", ") };
            let _ = write!(
                html,
                "<h3>{} {}</h3><p>{}. For {roles}.",
                method.to_uppercase(),
                escape(path),
                text(operation, "/summary")
            );
            let answers = members(operation, "/responses")
                .filter(|(status, _)| *status != "default")
                .map(|(_, answer)| ("Answers", answer));
            for (verb, part) in
                operation.get("requestBody").map(|body| ("Takes", body)).into_iter().chain(answers)
            {
                for (media_type, content) in members(part, "/content") {
                    let shape = content
                        .get("schema")
                        .filter(|_| media_type == "application/json")
                        .map(shape);
                    let _ = write!(html, " {verb} {}.", shape.unwrap_or(escape(media_type)));
                }
            }
            let parameters = items(operation, "/parameters")
                .filter(|parameter| text(parameter, "/in") != "path");
            *html += &table(parameters.filter_map(|parameter| {
                Some((text(parameter, "/name"), parameter.get("schema")?))
            }));
        }
    }
    let mut html = String::from(HEAD);
    by_subject.iter().for_each(|(subject, routes)| _ = write!(html, "<h2>{subject}</h2>{routes}"));
    html += "<h2>Types</h2>";
    for (name, schema) in members(document, "/components/schemas") {
        let fields =
            table(members(schema, "/properties").map(|(name, field)| (escape(name), field)));
        let body = if fields.is_empty() { format!("<p>{}", shape(schema)) } else { fields };
        let _ = write!(
            html,
            "<h3 id=\"{0}\">{0}</h3><p>{1}{body}",
            escape(name),
            text(schema, "/description")
        );
    }
    html
}

fn table<'a>(fields: impl Iterator<Item = (String, &'a Value)>) -> String {
    let rows: String = fields
        .map(|(name, schema)| {
            format!("<tr><td>{name}<td>{}<td>{}", shape(schema), text(schema, "/description"))
        })
        .collect();
    if rows.is_empty() { rows } else { format!("<table>{rows}</table>") }
}

fn shape(schema: &Value) -> String {
    if let Some((_, name)) = text(schema, "/$ref").rsplit_once('/') {
        return format!("<a href=\"#{name}\">{name}</a>");
    }
    if let Some(item) = schema.get("items") {
        return format!("list of {}", shape(item));
    }
    let mut choices: Vec<String> =
        items(schema, "/anyOf").chain(items(schema, "/oneOf")).map(shape).collect();
    choices.extend(
        items(schema, "/enum").chain(schema.get("const")).map(|value| escape(&value.to_string())),
    );
    if choices.is_empty() {
        choices.extend(
            items(schema, "/type").chain(schema.get("type")).filter_map(Value::as_str).map(escape),
        );
    }
    if choices.is_empty() { "any JSON".into() } else { choices.join(" or ") }
}

fn members<'a>(
    value: &'a Value,
    at: &str,
) -> impl Iterator<Item = (&'a String, &'a Value)> + use<'a> {
    value.pointer(at).and_then(Value::as_object).into_iter().flatten()
}

fn items<'a>(value: &'a Value, at: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value.pointer(at).and_then(Value::as_array).into_iter().flatten()
}

fn text(value: &Value, at: &str) -> String {
    escape(value.pointer(at).and_then(Value::as_str).unwrap_or_default())
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}
