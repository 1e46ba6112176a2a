//! What a plan leaves undone.

use serde::{Deserialize, Serialize};

use crate::{Code, DatastoreName, DiskName, HostName, RuleKind, Sentence, VmName};

/// Something that the snapshot asks for and the plan does not bring about.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Unmet {
    /// The name of the VM, host, disk or datastore, or a description of the rule. `about` tells which.
    pub subject: String,
    /// The rest of the sentence that `subject` begins.
    pub reason: String,
    /// The code of `reason`.
    #[serde(default)]
    pub code: Code,
    /// Null in a plan that release 0.1.0 made.
    #[serde(default)]
    pub about: Option<UnmetSubject>,
}

/// What an unmet entry is about.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub enum UnmetSubject {
    Vm(VmName),
    Host(HostName),
    Disk(DiskName),
    Datastore(DatastoreName),
    /// A rule has no name, so it is known by its names and patterns.
    Rule {
        kind: RuleKind,
        vms: Vec<VmName>,
    },
    DiskRule {
        kind: RuleKind,
        disks: Vec<DiskName>,
    },
}

impl Unmet {
    pub fn new(about: UnmetSubject, reason: Sentence) -> Self {
        Self {
            subject: about.to_string(),
            reason: reason.text,
            code: reason.code,
            about: Some(about),
        }
    }

    pub fn is_about_vm(&self, vm: &VmName) -> bool {
        match &self.about {
            Some(about) => matches!(about, UnmetSubject::Vm(name) if name == vm),
            // A plan of release 0.1.0 has only the bare name to go by.
            None => self.subject == vm.as_str(),
        }
    }

    pub fn is_about_disk(&self, disk: &DiskName) -> bool {
        match &self.about {
            Some(about) => matches!(about, UnmetSubject::Disk(name) if name == disk),
            None => self.subject == disk.as_str(),
        }
    }
}
