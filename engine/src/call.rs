//! What is asked of the engine.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Digest, document::Single, json::Json};

/// The requests that a policy can govern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Method {
    #[serde(rename = "tools/call")]
    CallTool,
    #[serde(rename = "resources/read")]
    ReadResource,
    #[serde(rename = "prompts/get")]
    GetPrompt,
    #[serde(rename = "sampling/createMessage", alias = "sampling")]
    Sample,
    #[serde(rename = "elicitation/create", alias = "elicitation")]
    Elicit,
}

impl Method {
    pub const ALL: [Self; 5] =
        [Self::CallTool, Self::ReadResource, Self::GetPrompt, Self::Sample, Self::Elicit];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|method| method.name() == name)
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::CallTool => "tools/call",
            Self::ReadResource => "resources/read",
            Self::GetPrompt => "prompts/get",
            Self::Sample => "sampling/createMessage",
            Self::Elicit => "elicitation/create",
        }
    }

    pub fn is_from_server(self) -> bool {
        matches!(self, Self::Sample | Self::Elicit)
    }
}

impl Single for Method {}

pub struct Call<'a> {
    pub method: Method,
    pub server: &'a str,
    /// The tool's or prompt's name; empty for other requests.
    pub name: &'a str,
    /// A tool's arguments, or another request's params.
    pub arguments: Json<'a>,
    /// Set if the request says that it answers a server's `input_required`: the `requestState`
    /// that it echoes, or null.
    pub resumes: Option<Json<'a>>,
    pub framing: Framing<'a>,
}

impl Call<'_> {
    pub fn digest(&self) -> Digest {
        let plain = self.arguments.digest(&[self.method.name(), self.server, self.name]);
        self.framing.digest().map_or(plain, |framing| Digest::of(&[&plain.0, &framing.0]))
    }
}

/// What an action says beside its arguments. A call over MCP says none of it.
#[derive(Clone, Copy)]
pub struct Framing<'a> {
    pub operation: &'a str,
    /// An object.
    pub context: Json<'a>,
    pub profile: Option<&'a str>,
}

impl Default for Framing<'_> {
    fn default() -> Self {
        Self { operation: "", context: Json::EMPTY_OBJECT, profile: None }
    }
}

impl Framing<'_> {
    pub fn has_context(&self) -> bool {
        self.context.members().next().is_some()
    }

    /// `None` if it says nothing, so that the call is the one that MCP would carry.
    fn digest(&self) -> Option<Digest> {
        (!self.operation.is_empty() || self.profile.is_some() || self.has_context())
            .then(|| self.context.digest(&[self.operation, self.profile.unwrap_or_default()]))
    }
}
