//! The names of the ways to get a Google identity.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::internal::lenient;
use crate::{Error, ErrorKind};

/// A way to get a Google identity. It parses from, and displays as, the name that `--flow` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// An `external_account` file that a variable names.
    WorkloadIdentity,
    /// A key, or a file of any other type, in `GOOGLE_APPLICATION_CREDENTIALS`.
    ServicePrincipal,
    /// The browser login that `gcp-auth login` stored.
    Interactive,
    /// gcloud's application default credentials file.
    GcloudAdc,
    /// gcloud's active account.
    Gcloud,
    /// The metadata server of GCE, GKE or Cloud Run.
    Metadata,
}

impl Flow {
    /// The order of detection. Files that the user named come first, so that a VM's account never
    /// takes their place.
    pub(super) const ALL: [Self; 6] = [
        Self::WorkloadIdentity,
        Self::ServicePrincipal,
        Self::Interactive,
        Self::GcloudAdc,
        Self::Gcloud,
        Self::Metadata,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::WorkloadIdentity => "workload-identity",
            Self::ServicePrincipal => "service-principal",
            Self::Interactive => "interactive",
            Self::GcloudAdc => "gcloud-adc",
            Self::Gcloud => "gcloud",
            Self::Metadata => "metadata",
        }
    }
}

impl FromStr for Flow {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL
            .into_iter()
            .find(|flow| flow.name() == name)
            .ok_or_else(|| {
                let next_step = format!("use one of {}", Self::ALL.map(Self::name).join(", "));
                Error::new(
                    ErrorKind::UnknownFlow,
                    format!("unknown flow `{name}`"),
                    next_step,
                )
            })
    }
}

impl Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Flow {
    fn serialize<S: Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
        writer.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Flow {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        lenient::parsed(reader)
    }
}
