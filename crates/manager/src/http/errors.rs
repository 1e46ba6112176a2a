//! The HTTP status of each kind of error.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::api::{Error, ErrorBody, ErrorKind};

pub(super) fn status(kind: ErrorKind) -> StatusCode {
    match kind {
        ErrorKind::BadRequest => StatusCode::BAD_REQUEST,
        ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
        ErrorKind::Forbidden => StatusCode::FORBIDDEN,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        ErrorKind::HostFailed => StatusCode::BAD_GATEWAY,
        ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let kind = self.kind();
        let challenge =
            (kind == ErrorKind::Unauthenticated).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status(kind), challenge, Json(ErrorBody::from(&self))).into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reasons::{FileDamage, FileDamageKind};

    #[test]
    fn an_error_keeps_its_status_on_its_way_through_anyhow() {
        let status = |error: anyhow::Error| Error::from(error).into_response().status().as_u16();
        let damage = FileDamage { path: "state.db".into(), kind: FileDamageKind::Empty };
        assert_eq!(status(damage.into()), 503);
        assert_eq!(status(Error::NoSuchPlan(7).into()), 404);
        // A stored document that does not parse is no mistake of the caller's.
        assert_eq!(status(model::document::DocumentError::mistake("hosts", "bad").into()), 500);
    }
}
