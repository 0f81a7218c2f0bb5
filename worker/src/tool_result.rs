//! What a tool gave, for the model, for later steps and for people.

use ferrule_api::runs::{Artifact, StepOutcome};
use ferrule_engine::{Digest, redact, text};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::step_result::{StepResult, as_value, digest_of, shown};

const MAX_TEXT_BYTES: usize = 4 << 20;
/// More would fill most models' context in one result.
const MAX_MODELS_BYTES: usize = 256 << 10;
const MAX_ATTACHMENT_BYTES: usize = 5 << 20;
const MAX_ARTIFACTS: usize = 32;
const IMAGE_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];

/// Its JSON is a stored format, as part of a checkpoint.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ToolResult {
    pub(crate) text: String,
    pub(crate) is_error: bool,
    /// The gate or a person said no, and no server was asked.
    pub(crate) is_refusal: bool,
    /// The start of a text that is too long for a model.
    abridged: Option<String>,
    structured: Option<Value>,
    artifacts: Vec<Artifact>,
    /// The content of each artifact, or nothing for those past the limit.
    attachments: Vec<String>,
}

impl ToolResult {
    pub(crate) fn of_text(mut text: String) -> Self {
        let cut = |text: &str, limit| {
            format!(
                "{}\n[Cut here: there are {} bytes in all. Ask for less at once.]",
                text::prefix(text, limit),
                text.len()
            )
        };
        let abridged = (text.len() > MAX_MODELS_BYTES).then(|| cut(&text, MAX_MODELS_BYTES));
        let is_error = text.len() > MAX_TEXT_BYTES;
        if is_error {
            text = cut(&text, MAX_MODELS_BYTES);
        }
        Self { text, is_error, abridged, ..Self::default() }
    }

    pub(crate) fn error(text: impl Into<String>) -> Self {
        Self { is_error: true, ..Self::of_text(text.into()) }
    }

    pub(crate) fn refusal(text: impl Into<String>) -> Self {
        Self { is_refusal: true, ..Self::error(text) }
    }

    pub(crate) fn of_value(value: Value) -> Self {
        Self {
            structured: Some(value.clone()),
            ..Self::of_text(ferrule_engine::workflow::as_text(&value))
        }
    }

    /// From the result of `tools/call` or of `resources/read`.
    pub(crate) fn read(result: &Value) -> Self {
        let (mut lines, mut artifacts, mut attachments, mut room) =
            (Vec::new(), Vec::new(), Vec::new(), MAX_ATTACHMENT_BYTES);
        for block in result
            .get("content")
            .or(result.get("contents"))
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
        {
            let field =
                |key: &str| block.get("resource").unwrap_or(block).get(key).and_then(Value::as_str);
            let kind = block.get("type").and_then(Value::as_str).unwrap_or("resource");
            lines.push(field("text").map_or_else(
                || format!("[{kind}: {}]", field("uri").or(field("mimeType")).unwrap_or("no name")),
                String::from,
            ));
            if kind != "text" && artifacts.len() < MAX_ARTIFACTS {
                let (data, clean) = (field("data").or(field("blob")), |text: &str| {
                    text::prefix(&redact::text(text), 512).to_owned()
                });
                let content = data.or(field("text")).unwrap_or_default();
                artifacts.push(Artifact {
                    kind: clean(kind),
                    uri: field("uri").map(clean),
                    media_type: field("mimeType").map(clean),
                    bytes: content.len() as u64,
                    sha256: Digest::of(&[content.as_bytes()]),
                });
                let kept = data.filter(|data| data.len() <= room).unwrap_or_default();
                room -= kept.len();
                attachments.push(kept.to_owned());
            }
        }
        let structured = result
            .get("structuredContent")
            .filter(|value| !value.is_null() && value.to_string().len() <= MAX_TEXT_BYTES);
        let text = Self::of_text(
            structured
                .filter(|_| lines.is_empty())
                .map_or_else(|| lines.join("\n"), Value::to_string),
        );
        Self {
            is_error: text.is_error || result.get("isError") == Some(&Value::Bool(true)),
            structured: structured.cloned(),
            artifacts,
            attachments,
            ..text
        }
    }

    pub(crate) fn text_for_model(&self) -> &str {
        Some(self.abridged.as_deref().unwrap_or(&self.text))
            .filter(|text| !text.trim().is_empty())
            .unwrap_or("(no output)")
    }

    /// Each one's media type and base64. Anthropic takes none in an error.
    pub(crate) fn images(&self) -> impl Iterator<Item = (&str, &str)> {
        let all =
            self.artifacts.iter().zip(&self.attachments).filter_map(|(artifact, data)| {
                Some((artifact.media_type.as_deref()?, data.as_str()))
            });
        all.filter(|(media_type, data)| {
            !self.is_error && !data.is_empty() && IMAGE_TYPES.contains(media_type)
        })
    }

    /// As a workflow's later steps read it.
    pub(crate) fn value(&self) -> Value {
        self.structured.clone().unwrap_or_else(|| as_value(&self.text))
    }
}

impl StepResult for ToolResult {
    fn outcome(&self) -> StepOutcome {
        let error = self.is_error.then(|| text::prefix(&redact::text(&self.text), 2000).to_owned());
        StepOutcome {
            output: Some(shown(&self.value())),
            error,
            artifacts: self.artifacts.clone(),
            ..StepOutcome::default()
        }
    }

    fn evidence(&self) -> Option<&str> {
        (!self.is_refusal).then_some(&self.text)
    }

    fn digest(&self) -> Digest {
        digest_of(&(&self.text, self.is_error, &self.structured, &self.artifacts))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_is_not_text_becomes_an_artifact() {
        let result = ToolResult::read(&json!({"content": [
            {"type": "text", "text": "See"},
            {"type": "image", "mimeType": "image/png", "data": "AAAA"},
            {"type": "resource", "resource": {"uri": "file:///a.txt", "text": "a"}},
            {"type": "resource_link", "uri": "file:///b.pdf"},
        ]}));
        assert_eq!(result.text, "See\n[image: image/png]\na\n[resource_link: file:///b.pdf]");
        assert_eq!(result.images().collect::<Vec<_>>(), [("image/png", "AAAA")]);
        let artifacts = result.outcome().artifacts;
        assert_eq!(
            artifacts.iter().map(|artifact| (&*artifact.kind, artifact.bytes)).collect::<Vec<_>>(),
            [("image", 4), ("resource", 1), ("resource_link", 0)]
        );
    }

    #[test]
    fn a_long_text_is_cut_for_the_model_only() {
        let result = ToolResult::of_text("é".repeat(MAX_MODELS_BYTES));
        assert!(result.text_for_model().ends_with("Ask for less at once.]") && !result.is_error);
        assert_eq!(result.value().as_str().unwrap().len(), 2 * MAX_MODELS_BYTES);
    }
}
