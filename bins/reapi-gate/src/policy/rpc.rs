//! The methods that the gate forwards.

use super::Verb;

/// Which of a tenant's upstreams a method goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    Cache,
    Execution,
    Assets,
    Events,
}

impl Service {
    pub(crate) const ALL: [Self; 4] = [Self::Cache, Self::Execution, Self::Assets, Self::Events];

    /// The tenant's key that names the upstream.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Cache => "upstream",
            Self::Execution => "execution_upstream",
            Self::Assets => "asset_upstream",
            Self::Events => "bes_upstream",
        }
    }
}

macro_rules! methods {
    ($($service:ident in $package:literal { $($rpc:ident: $owner:literal, $verb:expr;)+ })+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Rpc { $($($rpc,)+)+ }

        impl Rpc {
            pub(crate) const ALL: [Self; [$($(Self::$rpc,)+)+].len()] = [$($(Self::$rpc,)+)+];

            pub(crate) fn path(self) -> &'static str {
                match self {
                    $($(Self::$rpc => concat!("/", $package, ".", $owner, "/", stringify!($rpc)),)+)+
                }
            }

            fn method(self) -> &'static str {
                match self { $($(Self::$rpc => stringify!($rpc),)+)+ }
            }

            pub(crate) fn service(self) -> Service {
                match self { $($(Self::$rpc)|+ => Service::$service,)+ }
            }

            /// The verb that the call needs. `None` means that any verb is enough.
            pub(crate) fn verb(self) -> Option<Verb> {
                match self { $($(Self::$rpc => $verb,)+)+ }
            }
        }
    };
}

methods! {
    Cache in "build.bazel.remote.execution.v2" {
        FindMissingBlobs: "ContentAddressableStorage", Some(Verb::CasRead);
        BatchReadBlobs: "ContentAddressableStorage", Some(Verb::CasRead);
        GetTree: "ContentAddressableStorage", Some(Verb::CasRead);
    }
    Cache in "google.bytestream" {
        Read: "ByteStream", Some(Verb::CasRead);
    }
    Cache in "build.bazel.remote.execution.v2" {
        BatchUpdateBlobs: "ContentAddressableStorage", Some(Verb::CasWrite);
    }
    Cache in "google.bytestream" {
        Write: "ByteStream", Some(Verb::CasWrite);
        QueryWriteStatus: "ByteStream", Some(Verb::CasWrite);
    }
    Cache in "build.bazel.remote.execution.v2" {
        GetActionResult: "ActionCache", Some(Verb::ActionCacheRead);
        UpdateActionResult: "ActionCache", Some(Verb::ActionCacheWrite);
    }
    Execution in "build.bazel.remote.execution.v2" {
        Execute: "Execution", Some(Verb::Run);
        WaitExecution: "Execution", Some(Verb::Run);
    }
    Cache in "build.bazel.remote.execution.v2" {
        GetCapabilities: "Capabilities", None;
    }
    Assets in "build.bazel.remote.asset.v1" {
        FetchBlob: "Fetch", Some(Verb::CasRead);
        FetchDirectory: "Fetch", Some(Verb::CasRead);
        PushBlob: "Push", Some(Verb::ActionCacheWrite);
        PushDirectory: "Push", Some(Verb::ActionCacheWrite);
    }
    Events in "google.devtools.build.v1" {
        PublishLifecycleEvent: "PublishBuildEvent", None;
        PublishBuildToolEventStream: "PublishBuildEvent", None;
    }
}

impl Rpc {
    pub(crate) fn from_path(path: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|rpc| rpc.path() == path)
    }

    /// Takes a name as audit rows have it, a bare method, or a full path.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let ending = format!("/{}", name.trim_start_matches('/'));
        let named = |rpc: &Self| rpc.name() == name || rpc.path().ends_with(&ending);
        Self::ALL.into_iter().find(named)
    }

    /// The name in audit rows and metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "ByteStream.Read",
            Self::Write => "ByteStream.Write",
            _ => self.method(),
        }
    }

    /// Whether the request may have more than one message.
    pub(crate) fn takes_stream(self) -> bool {
        matches!(self, Self::Write | Self::PublishBuildToolEventStream)
    }
}
