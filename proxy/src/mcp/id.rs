//! Request ids and progress tokens, as keys.

use ferrule_engine::json::{self, Json, Kind};

use crate::limits::MAX_ID_BYTES;

/// `1` and `"1"` are different ids, and no number is rounded.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Id {
    Null,
    Integer(i64),
    OtherNumber(Box<str>),
    Text(Box<str>),
}

impl Id {
    pub(crate) fn read(value: Json<'_>) -> Option<Self> {
        let text = Some(value.text()).filter(|text| text.len() <= MAX_ID_BYTES)?;
        match value.kind() {
            Kind::Null => Some(Self::Null),
            Kind::Number => {
                Some(text.parse().map_or_else(|_| Self::OtherNumber(text.into()), Self::Integer))
            }
            Kind::String => Some(Self::Text(value.as_str()?.into())),
            Kind::Bool | Kind::Array | Kind::Object => None,
        }
    }

    pub(crate) fn to_json(&self) -> String {
        match self {
            Self::Null => "null".into(),
            Self::Integer(number) => number.to_string(),
            Self::OtherNumber(text) => text.to_string(),
            Self::Text(text) => json::quote(text),
        }
    }

    /// Whether a server that holds numbers as doubles would answer `self` with `echoed`.
    pub(crate) fn rounds_to(&self, echoed: &Self) -> bool {
        let double = |id: &Self| match id {
            Self::Integer(number) => Some(*number as f64),
            Self::OtherNumber(text) => text.parse().ok(),
            Self::Null | Self::Text(_) => None,
        };
        double(self).is_some() && double(self) == double(echoed)
    }
}
