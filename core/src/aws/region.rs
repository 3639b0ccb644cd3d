//! Regions, and the partitions that they belong to.

use crate::{Context, Error, Result, vars};

/// A group of regions with its own accounts and its own domain, such as China or GovCloud.
/// Credentials from one partition mean nothing in another.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Partition {
    /// Its name in an ARN.
    pub(super) name: &'static str,
    region_prefix: &'static str,
    pub(super) default_region: &'static str,
    pub(super) domain: &'static str,
    /// The domain of the endpoints that have IPv6 as well as IPv4.
    pub(super) dual_stack_domain: &'static str,
}

/// The fields of each partition, in the order of [`Partition`].
#[rustfmt::skip]
const SPECIAL: [[&str; 5]; 7] = [
    ["aws-cn", "cn-", "cn-northwest-1", "amazonaws.com.cn", "api.amazonwebservices.com.cn"],
    ["aws-us-gov", "us-gov-", "us-gov-west-1", "amazonaws.com", "api.aws"],
    ["aws-eusc", "eusc-", "eusc-de-east-1", "amazonaws.eu", "api.amazonwebservices.eu"],
    ["aws-iso", "us-iso-", "us-iso-east-1", "c2s.ic.gov", "api.aws.ic.gov"],
    ["aws-iso-b", "us-isob-", "us-isob-east-1", "sc2s.sgov.gov", "api.aws.scloud"],
    ["aws-iso-e", "eu-isoe-", "eu-isoe-west-1", "cloud.adc-e.uk", "api.cloud-aws.adc-e.uk"],
    ["aws-iso-f", "us-isof-", "us-isof-south-1", "csp.hci.ic.gov", "api.aws.hci.ic.gov"],
];

impl Partition {
    /// The partition of every region that isn't in a special one.
    pub(super) const COMMERCIAL: Self =
        Self::new(["aws", "", "us-east-1", "amazonaws.com", "api.aws"]);

    const fn new(fields: [&'static str; 5]) -> Self {
        Self {
            name: fields[0],
            region_prefix: fields[1],
            default_region: fields[2],
            domain: fields[3],
            dual_stack_domain: fields[4],
        }
    }

    pub(super) fn of_region(region: &str) -> Self {
        let mut special = SPECIAL.into_iter().map(Self::new);
        let found = special.find(|partition| region.starts_with(partition.region_prefix));
        found.unwrap_or(Self::COMMERCIAL)
    }

    /// `None` if `arn` is not an ARN, or names a partition that is unknown here.
    pub(super) fn of_arn(arn: &str) -> Option<Self> {
        let (name, _) = arn.strip_prefix("arn:")?.split_once(':')?;
        let mut all = SPECIAL.into_iter().map(Self::new).chain([Self::COMMERCIAL]);
        all.find(|partition| partition.name == name)
    }
}

/// The region that the environment variables name.
pub fn region(cx: &Context) -> Option<String> {
    vars::AWS_REGION.iter().find_map(|name| cx.var(name))
}

/// Refuses a region that couldn't be part of a host name or of a signature.
pub fn check_region(region: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    match !region.is_empty() && region.bytes().all(is_plain) {
        true => Ok(()),
        false => Err(Error::invalid(
            "the AWS region is not a region's name",
            "give one such as us-east-2",
        )),
    }
}
