//! What an enum holds in place of a variant that a later release has added.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// It keeps all that was sent, so two are equal only if the sender's values were.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Tagged", into = "Tagged")]
pub struct UnknownVariant {
    pub(crate) code: String,
    /// The values are kept as JSON text, since a `Value` has no order.
    pub(crate) fields: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
struct Tagged {
    code: String,
    #[serde(flatten)]
    fields: BTreeMap<String, Value>,
}

impl From<Tagged> for UnknownVariant {
    fn from(Tagged { code, fields }: Tagged) -> Self {
        let fields = fields.into_iter().map(|(name, value)| (name, value.to_string()));
        Self { code, fields: fields.collect() }
    }
}

impl From<UnknownVariant> for Tagged {
    fn from(UnknownVariant { code, fields }: UnknownVariant) -> Self {
        let fields =
            fields.into_iter().map(|(name, json)| (name, json.parse().unwrap_or_default()));
        Self { code, fields: fields.collect() }
    }
}
