//! Chooses the STS endpoint at which a role is assumed.

use std::path::PathBuf;

use url::Url;

use super::config::Profile;
use super::region::{Partition, check_region};
use crate::context::http_url;
use crate::{Context, Result, home, vars};

/// The name that selects STS's global endpoint in place of a region.
const GLOBAL: &str = "aws-global";

/// Where STS is, and how to talk to it.
pub(super) struct StsEndpoint {
    pub(super) url: Url,
    /// The region that requests are signed for.
    pub(super) region: String,
    /// The certificates to trust instead of the usual ones.
    pub(super) ca_bundle: Option<PathBuf>,
}

impl StsEndpoint {
    /// The endpoint for the role `arn`, by the variables and the settings of `profile`.
    pub(super) fn for_role(cx: &Context, profile: Profile, arn: &str) -> Result<Self> {
        let region = profile.region(cx).filter(|region| region != GLOBAL);
        region.as_deref().map(check_region).transpose()?;
        let (url, region) = match configured_url(cx, profile)? {
            Some(url) => (url, region),
            None => {
                let region = region_in_partition(region, arn);
                let host = host(cx, profile, region.as_deref());
                (
                    http_url(&format!("https://{host}/"), "STS's address")?,
                    region,
                )
            }
        };
        let ca_bundle = profile.var_or(cx, vars::AWS_CA_BUNDLE, "ca_bundle");
        Ok(Self {
            url,
            region: region.unwrap_or_else(|| Partition::COMMERCIAL.default_region.to_owned()),
            ca_bundle: ca_bundle.and_then(|path| home::expand(cx, path.as_ref())),
        })
    }
}

/// The URL that the user set for STS or for all services: in a variable, or else in the profile.
fn configured_url(cx: &Context, profile: Profile) -> Result<Option<Url>> {
    if profile.is_on(cx, vars::AWS_IGNORE_URLS, "ignore_configured_endpoint_urls") {
        return Ok(None);
    }
    for name in vars::AWS_STS_URL {
        if let Some(url) = cx.url(name)? {
            return Ok(Some(url));
        }
    }
    let for_sts = profile.service_endpoint("sts")?;
    let text = for_sts.as_deref().or(profile.get("endpoint_url"));
    let origin = format!("`endpoint_url` for the AWS profile `{}`", profile.name);
    text.map(|text| http_url(text, &origin)).transpose()
}

/// `region` if it is in the role's partition, or else that partition's default region. Another
/// partition can't grant the role, and must not see the token. `None` is the global endpoint.
fn region_in_partition(region: Option<String>, arn: &str) -> Option<String> {
    let chosen = region
        .as_deref()
        .map_or(Partition::COMMERCIAL, Partition::of_region);
    match Partition::of_arn(arn) {
        Some(needed) if needed != chosen => Some(needed.default_region.to_owned()),
        _ => region,
    }
}

fn host(cx: &Context, profile: Profile, region: Option<&str>) -> String {
    let fips = profile.is_on(cx, vars::AWS_USE_FIPS, "use_fips_endpoint");
    let dual_stack = profile.is_on(cx, vars::AWS_USE_DUAL_STACK, "use_dualstack_endpoint");
    if region.is_none() && !fips && !dual_stack {
        return "sts.amazonaws.com".to_owned();
    }
    let region = region.unwrap_or(Partition::COMMERCIAL.default_region);
    let partition = Partition::of_region(region);
    // GovCloud's ordinary IPv4 endpoints are its FIPS endpoints.
    let has_fips_name = fips && (dual_stack || partition.name != "aws-us-gov");
    let service = if has_fips_name { "sts-fips" } else { "sts" };
    match dual_stack {
        true => format!("{service}.{region}.{}", partition.dual_stack_domain),
        false => format!("{service}.{region}.{}", partition.domain),
    }
}
