//! The methods that the gate forwards.

use super::Verb;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rpc {
    FindMissingBlobs,
    BatchReadBlobs,
    GetTree,
    Read,
    BatchUpdateBlobs,
    Write,
    QueryWriteStatus,
    GetActionResult,
    UpdateActionResult,
    Execute,
    WaitExecution,
    GetCapabilities,
}

impl Rpc {
    pub(crate) const ALL: [Self; 12] = [
        Self::FindMissingBlobs,
        Self::BatchReadBlobs,
        Self::GetTree,
        Self::Read,
        Self::BatchUpdateBlobs,
        Self::Write,
        Self::QueryWriteStatus,
        Self::GetActionResult,
        Self::UpdateActionResult,
        Self::Execute,
        Self::WaitExecution,
        Self::GetCapabilities,
    ];

    pub(crate) fn from_path(path: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|rpc| rpc.path() == path)
    }

    /// Takes a name as audit rows have it, a bare method, or a full path.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let ending = format!("/{}", name.trim_start_matches('/'));
        let named = |rpc: &Self| rpc.name() == name || rpc.path().ends_with(&ending);
        Self::ALL.into_iter().find(named)
    }

    pub(crate) fn path(self) -> &'static str {
        macro_rules! v2 {
            ($method:literal) => {
                concat!("/build.bazel.remote.execution.v2.", $method)
            };
        }
        match self {
            Self::FindMissingBlobs => v2!("ContentAddressableStorage/FindMissingBlobs"),
            Self::BatchReadBlobs => v2!("ContentAddressableStorage/BatchReadBlobs"),
            Self::GetTree => v2!("ContentAddressableStorage/GetTree"),
            Self::BatchUpdateBlobs => v2!("ContentAddressableStorage/BatchUpdateBlobs"),
            Self::Read => "/google.bytestream.ByteStream/Read",
            Self::Write => "/google.bytestream.ByteStream/Write",
            Self::QueryWriteStatus => "/google.bytestream.ByteStream/QueryWriteStatus",
            Self::GetActionResult => v2!("ActionCache/GetActionResult"),
            Self::UpdateActionResult => v2!("ActionCache/UpdateActionResult"),
            Self::Execute => v2!("Execution/Execute"),
            Self::WaitExecution => v2!("Execution/WaitExecution"),
            Self::GetCapabilities => v2!("Capabilities/GetCapabilities"),
        }
    }

    /// The name in audit rows and metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "ByteStream.Read",
            Self::Write => "ByteStream.Write",
            _ => self.path().rsplit('/').next().unwrap_or_default(),
        }
    }

    /// The verb that the call needs. `None` means that any will do.
    pub(crate) fn verb(self) -> Option<Verb> {
        match self {
            Self::FindMissingBlobs | Self::BatchReadBlobs | Self::GetTree | Self::Read => {
                Some(Verb::CasRead)
            }
            Self::BatchUpdateBlobs | Self::Write | Self::QueryWriteStatus => Some(Verb::CasWrite),
            Self::GetActionResult => Some(Verb::ActionCacheRead),
            Self::UpdateActionResult => Some(Verb::ActionCacheWrite),
            Self::Execute | Self::WaitExecution => Some(Verb::Run),
            Self::GetCapabilities => None,
        }
    }
}
