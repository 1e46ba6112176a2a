//! The routes of version 1 of the HTTP API. The router and the OpenAPI description are both made from this list.

use std::ops::RangeInclusive;
use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use futures::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use crate::api::*;
use crate::matrix::MAX_ROWS;
use crate::records::Actor;
use crate::service::Service;

pub(super) fn all() -> Vec<Route> {
    // Pairs grow with the square of the VMs. The heat map has them all, in less room.
    let max_vms = MAX_ROWS as u32 / 4;
    vec![
        Route::get("/user", "getUser", |_| GetUser),
        Route::get("/status", "getStatus", |_| GetStatus).one_at_a_time(),
        Route::get("/datastores", "getDatastores", |_| GetDatastores).one_at_a_time(),
        Route::get("/snapshot", "getSnapshot", |codes| GetSnapshot { codes: codes == 1 })
            .with_query("codes", 0..=1, 0)
            .one_at_a_time()
            .needs_an_epoch(),
        Route::get("/sharing", "getSharing", |most| GetSharing { most: most as usize })
            .with_query("most", 1..=max_vms, 100)
            .one_at_a_time()
            .needs_an_epoch(),
        Route::get("/groups", "getGroups", |_| GetGroups).needs_an_epoch(),
        Route::get("/heat-map", "getHeatMap", |_| GetHeatMap).needs_an_epoch(),
        Route::get("/traffic", "getTraffic", |minutes| GetTraffic { minutes: minutes as u64 })
            .with_query("minutes", 1..=10_080, 60),
        Route::get("/plan", "getOpenPlan", |_| GetProposal).needs_an_epoch(),
        Route::get("/plans", "listPlans", |most| ListPlans { most: most as u32 }).with_query(
            "most",
            1..=1000,
            20,
        ),
        Route::get("/plans/{id}", "getPlan", GetPlan).with_plan_id(),
        Route::decision("/plans/{id}/approve", "approvePlan", Approve).with_plan_id(),
        Route::decision("/plans/{id}/reject", "rejectPlan", Reject).with_plan_id(),
        Route::decision("/plans/{id}/cancel", "cancelPlan", Cancel).with_plan_id(),
    ]
}

/// A route takes at most one parameter, which is a whole number.
pub(super) enum Parameter {
    None,
    PlanId,
    Query { name: &'static str, range: RangeInclusive<u32>, default: u32 },
}

type Answer = BoxFuture<'static, Result<Response, Error>>;

pub(super) struct Route {
    pub(super) path: &'static str,
    pub(super) operation_id: &'static str,
    pub(super) summary: &'static str,
    pub(super) parameter: Parameter,
    /// A decision is a POST, and only for approvers. Any other route is a GET.
    pub(super) is_decision: bool,
    pub(super) may_conflict: bool,
    /// It asks every host or reads a whole epoch, so viewers must not be able to pile up its requests.
    pub(super) is_one_at_a_time: bool,
    pub(super) result_schema: fn(&mut SchemaGenerator) -> Schema,
    /// Takes the value of the parameter.
    pub(super) call: Box<dyn Fn(Arc<Service>, i64, Actor) -> Answer + Send + Sync>,
}

impl Route {
    fn get<C>(path: &'static str, operation_id: &'static str, make_call: fn(i64) -> C) -> Self
    where
        C: Call<Output: JsonSchema>,
        Service: Handle<C>,
    {
        let call = move |service: Arc<Service>, value, by: Actor| -> Answer {
            Box::pin(async move {
                let result = service.handle(make_call(value), &by).await?;
                Ok(Json(result).into_response())
            })
        };
        Self {
            path,
            operation_id,
            summary: C::SUMMARY.trim(),
            parameter: Parameter::None,
            is_decision: false,
            may_conflict: false,
            is_one_at_a_time: false,
            result_schema: SchemaGenerator::subschema_for::<C::Output>,
            call: Box::new(call),
        }
    }

    /// A POST that only an approver may make.
    fn decision<C>(path: &'static str, operation_id: &'static str, make_call: fn(i64) -> C) -> Self
    where
        C: Call<Output: JsonSchema>,
        Service: Handle<C>,
    {
        let route = Self::get(path, operation_id, make_call);
        Self { is_decision: true, may_conflict: true, ..route }
    }

    fn with_plan_id(self) -> Self {
        Self { parameter: Parameter::PlanId, ..self }
    }

    fn with_query(self, name: &'static str, range: RangeInclusive<u32>, default: u32) -> Self {
        Self { parameter: Parameter::Query { name, range, default }, ..self }
    }

    fn needs_an_epoch(self) -> Self {
        Self { may_conflict: true, ..self }
    }

    fn one_at_a_time(self) -> Self {
        Self { is_one_at_a_time: true, ..self }
    }
}
