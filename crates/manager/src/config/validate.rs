//! The limits of each setting.

use model::document::DocumentError;
use model::images::Location;
use model::{DatastoreName, DiskRule, Rule, within};

use super::Config;
use super::sections::DatastoreConfig;
use crate::reasons::ConfigMistake;

const DAY_SECONDS: f64 = 86_400.0;

fn mistake(key: impl Into<String>, mistake: ConfigMistake) -> DocumentError {
    DocumentError::mistake(key.into(), mistake.to_string())
}

pub(super) fn validate(config: &Config) -> Result<(), DocumentError> {
    config.policy.validate()?;
    Rule::validate_all(&config.rules)?;
    for (key, seconds) in [
        ("epoch_seconds", config.epoch_seconds),
        ("plan_expiry_seconds", config.plan_expiry_seconds),
        ("rest_seconds", config.rest_seconds),
        ("moves.timeout_seconds", config.moves.timeout_seconds),
        ("moves.retry_seconds", config.moves.retry_seconds),
        ("storage.sample_seconds", config.storage.sample_seconds),
    ] {
        within(key, seconds.into(), 1.0, DAY_SECONDS)?;
    }
    within("moves.per_host", config.moves.per_host.into(), 1.0, 1000.0)?;
    within("moves.per_cluster", config.moves.per_cluster.into(), 1.0, 1000.0)?;
    validate_storage(config)?;
    validate_quotas(config)?;
    if !config.migration_uri.contains("{host}") {
        return Err(mistake("migration_uri", ConfigMistake::NoHostInUri));
    }
    Ok(())
}

fn validate_storage(config: &Config) -> Result<(), DocumentError> {
    DiskRule::validate_all(&config.disk_rules)?;
    let storage = &config.storage;
    let interval = f64::from(storage.sample_seconds);
    let window = f64::from(storage.window_seconds);
    within("storage.window_seconds", window, 10.0 * interval, 2880.0 * interval)?;
    within("storage.rest_seconds", storage.rest_seconds.into(), 1.0, 365.0 * DAY_SECONDS)?;
    within("moves.copy_bandwidth", config.moves.copy_bandwidth.get() as f64, 65_536.0, 1e12)?;
    for (name, datastore) in &config.datastores {
        validate_datastore(config, name, datastore)?;
    }
    Ok(())
}

fn validate_datastore(
    config: &Config,
    name: &DatastoreName,
    datastore: &DatastoreConfig,
) -> Result<(), DocumentError> {
    let key = |key: &str| format!("datastores.{name}.{key}");
    within(key("performance"), datastore.performance.unwrap_or(1.0), 1e-6, 1e9)?;
    let mut earlier = config.datastores.range(..name.clone());
    if datastore.location.is_some()
        && let Some((twin, _)) = earlier.find(|(_, other)| other.location == datastore.location)
    {
        return Err(mistake(key("location"), ConfigMistake::LocationTaken(twin.clone())));
    }
    match (&datastore.folder, &datastore.location) {
        (Some(folder), _) if !folder.is_absolute() => {
            Err(mistake(key("folder"), ConfigMistake::RelativeFolder))
        }
        (None, _) | (_, Some(Location::Nbd { .. })) => Ok(()),
        _ => Err(mistake(key("folder"), ConfigMistake::FolderWithoutNbd)),
    }
}

fn validate_quotas(config: &Config) -> Result<(), DocumentError> {
    within("quotas.trial_seconds", config.quotas.trial_seconds.into(), 0.0, DAY_SECONDS)?;
    for (index, goal) in config.quotas.goals.iter().enumerate() {
        let key = |key: &str| format!("quotas.goals[{index}].{key}");
        within(key("weight"), goal.weight.unwrap_or(1.0), 1e-3, 1e3)?;
        within(key("latency_target_ms"), goal.latency_target_ms.unwrap_or(1.0), 1e-3, 1e6)?;
    }
    Ok(())
}
