//! The JSON Schemas describe what is serialized.

#![cfg(feature = "schema")]

use model::images::{Image, Location};
use model::inventory::Progress;
use model::{Bytes, Code, Datastore, Disk, HostState, Plan, Quota, VmName};
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Serialize;
use serde_json::{Value, json};

fn schema<T: JsonSchema>() -> Value {
    SchemaSettings::draft2020_12()
        .for_serialize()
        .into_generator()
        .into_root_schema_for::<T>()
        .into()
}

/// For a value that leaves out every key that it can.
#[track_caller]
fn assert_requires_exactly_the_keys_of<T: JsonSchema + Serialize>(value: &T, title: &str) {
    let schema = schema::<T>();
    let mut required: Vec<String> =
        serde_json::from_value(schema["required"].clone()).expect("a list");
    required.sort();
    let written = serde_json::to_value(value).expect("JSON");
    let mut keys: Vec<String> = written.as_object().expect("an object").keys().cloned().collect();
    keys.sort();
    assert_eq!((required, &schema["title"]), (keys, &json!(title)));
}

#[test]
fn a_key_is_required_if_it_is_always_written() {
    assert_requires_exactly_the_keys_of(&Plan::default(), "Plan");
    assert_requires_exactly_the_keys_of(&Progress::default(), "Progress");
    let image = Image { location: Location::Store("s".into()), name: "a".into() };
    assert_requires_exactly_the_keys_of(&image, "Image");
    assert_requires_exactly_the_keys_of(&Quota::default(), "Quota");
    assert_requires_exactly_the_keys_of(
        &Datastore::new("s".parse().unwrap(), Bytes::ZERO),
        "Datastore",
    );
    assert_requires_exactly_the_keys_of(
        &Disk::new("d".parse().unwrap(), Bytes::ZERO, None),
        "Disk",
    );
}

#[test]
fn names_sizes_and_keywords_are_plain_values() {
    for schema in [schema::<VmName>(), schema::<Code>(), schema::<Location>()] {
        assert_eq!(schema["type"], "string", "{schema}");
    }
    assert_eq!(schema::<Bytes>()["type"], "integer");
    assert_eq!(schema::<HostState>()["enum"], json!(["online", "maintenance", "offline"]));
}
