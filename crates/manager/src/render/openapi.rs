//! The sentences of the OpenAPI description that no comment on a call or a type gives.

use crate::api::ErrorKind;

pub(crate) const ABOUT: &str = "Sizes are bytes. Later releases may add routes and keys, and take none away. \
    Sentences may be reworded, so go by the code that stands beside each.";
pub(crate) const TOKEN: &str = "From `kindred user add`.";
pub(crate) const SUCCESS: &str = "Done.";
pub(crate) const WEBHOOK: &str = "Sent to webhook.url when a plan waits or has failed";
pub(crate) const WEBHOOK_SUCCESS: &str = "Taken. Any other answer is tried again, four times.";

pub(crate) fn error(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::BadRequest => "A parameter is unknown or out of range.",
        ErrorKind::Unauthenticated => "The token is missing or unknown.",
        ErrorKind::Forbidden => "The user is only a viewer, or another site made the request.",
        ErrorKind::NotFound => "There is no such plan.",
        ErrorKind::WrongMethod => "The route takes another method.",
        ErrorKind::Conflict => "No epoch has ended yet, or the plan's state does not allow this.",
        ErrorKind::HostFailed => "A host has refused, or has not answered.",
        ErrorKind::Unavailable => "The manager's database needs to be restored.",
        ErrorKind::Internal => "The manager has failed, for example on a full disk.",
    }
}
