//! Turns a request on any route into its call.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, State};
use axum::http::Uri;
use axum::response::Response;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use tokio::sync::Mutex;

use super::routes::{Parameter, Route};
use crate::api::{Error, User};
use crate::records::{Actor, Role};
use crate::service::Service;

type Words = HashMap<String, String>;

pub(super) fn router(routes: Vec<Route>) -> Router<Arc<Service>> {
    let queue = Arc::new(Mutex::new(()));
    let mut router = Router::new();
    for route in routes {
        let path = route.path;
        let method = if route.is_decision { MethodFilter::POST } else { MethodFilter::GET };
        let endpoint = Arc::new(Endpoint { route, queue: queue.clone() });
        let handler = async move |State(service), Extension(user), path, uri| {
            endpoint.answer(service, user, path, uri).await
        };
        router = router.route(path, on(method, handler));
    }
    router
}

struct Endpoint {
    route: Route,
    /// All routes that run one at a time share this.
    queue: Arc<Mutex<()>>,
}

impl Endpoint {
    async fn answer(
        &self,
        service: Arc<Service>,
        user: User,
        path: Result<Path<Words>, PathRejection>,
        uri: Uri,
    ) -> Result<Response, Error> {
        let route = &self.route;
        if route.is_decision && user.role != Role::Approver {
            return Err(Error::NotAnApprover(user.name));
        }
        let value = parameter_value(&route.parameter, path.ok().map(|Path(words)| words), &uri)?;
        let call = (route.call)(service, value, Actor::Http { user: user.name });
        let turn = match route.is_one_at_a_time {
            true => Some(self.queue.clone().lock_owned().await),
            false => None,
        };
        // On a task of its own, the call keeps its turn and runs to its end even if the client hangs up.
        let task = tokio::spawn(async move {
            let _turn = turn;
            call.await
        });
        task.await.map_err(|error| Error::Internal(error.into()))?
    }
}

fn parameter_value(parameter: &Parameter, path: Option<Words>, uri: &Uri) -> Result<i64, Error> {
    match parameter {
        Parameter::None => Ok(0),
        Parameter::PlanId => {
            let id = path.and_then(|mut words| words.remove("id")).unwrap_or_default();
            id.parse().map_err(|_| Error::InvalidPlanNumber(id))
        }
        Parameter::Query { name, range, default } => {
            let out_of_range = || Error::ParameterOutOfRange { name, range: range.clone() };
            let Query(given) = Query::<Words>::try_from_uri(uri).map_err(|_| out_of_range())?;
            if let Some(other) = given.keys().find(|key| key != name) {
                return Err(Error::UnknownParameter { given: other.clone(), known: name });
            }
            let value = given.get(*name).map_or(Some(*default), |text| text.parse().ok());
            value.filter(|value| range.contains(value)).map(i64::from).ok_or_else(out_of_range)
        }
    }
}
