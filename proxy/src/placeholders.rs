//! `${VAR}`, `${VAR:-default}`, `${env:VAR}` and `${file:PATH}` in a server's entry.

use std::{env, path::Path};

pub(crate) fn fill(mut text: &str) -> Result<String, String> {
    let mut filled = String::new();
    while let Some((before, (inside, after))) =
        text.split_once("${").and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
    {
        filled.extend([before, &value(inside)?]);
        text = after;
    }
    Ok(filled + text)
}

fn value(placeholder: &str) -> Result<String, String> {
    let path = |path: Option<std::path::PathBuf>| {
        path.map(|path| path.to_string_lossy().into_owned())
            .ok_or(format!("${{{placeholder}}} is not known here"))
    };
    if let Some(file) = placeholder.strip_prefix("file:") {
        return ferrule_api::text_in(Path::new(file));
    }
    let variable = placeholder.strip_prefix("env:").unwrap_or(placeholder);
    let (name, default) =
        variable.split_once(":-").map_or((variable, None), |(name, default)| (name, Some(default)));
    match name {
        "workspaceFolder" => path(env::current_dir().ok()),
        "userHome" => path(env::home_dir()),
        _ if name.contains(':') => Err(format!(
            "only its client can fill in ${{{name}}}; use ${{VARIABLE}} or ${{file:PATH}}"
        )),
        _ => (env::var(name).ok().filter(|value| !value.is_empty() || default.is_none()))
            .or(default.map(String::from))
            .ok_or_else(|| {
                format!("the variable {name} is not set; set it, or write ${{{name}:-default}}")
            }),
    }
}

pub(crate) fn variables(text: &str) -> impl Iterator<Item = String> {
    let insides = text
        .split("${")
        .skip(1)
        .filter_map(|rest| rest.split_once('}'))
        .map(|(inside, _)| inside.trim_start_matches("env:"));
    insides
        .filter(|inside| !inside.starts_with("file:"))
        .filter_map(|inside| inside.split(":-").next())
        .map(String::from)
}
