//! Recognizes the host names of S3, R2 and ECR.
//!
//! An AWS customer can choose how a name under `amazonaws.com` starts, for example by calling a
//! load balancer `s3`. So names are matched from right to left.

/// An AWS service that has a built-in route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Service {
    S3,
    /// The container registry.
    Ecr,
}

/// The object store that a host name belongs to.
#[derive(Debug, PartialEq)]
pub(crate) enum Store<'a> {
    /// S3, in this region.
    Regional(&'a str),
    /// S3, under a host name that has no region and works for a bucket in any region.
    Global,
    /// Cloudflare's R2.
    R2,
    /// Another of AWS's services, or a customer's server.
    OtherAws,
    /// A name that we don't know, such as that of a MinIO server.
    Elsewhere,
}

const SERVICES: [&str; 4] = ["s3", "s3-fips", "s3-accesspoint", "s3-accesspoint-fips"];

impl<'a> Store<'a> {
    pub(crate) fn at(host: &'a str) -> Self {
        if host.ends_with(".r2.cloudflarestorage.com") {
            return Self::R2;
        }
        let Some(rest) = subdomain(host) else {
            return Self::Elsewhere;
        };
        let labels: Vec<_> = rest.rsplit('.').collect();
        match labels[..] {
            ["s3"] | ["s3-external-1", ..] => Self::Regional("us-east-1"),
            ["s3" | "s3-accelerate", _, ..] | ["dualstack", "s3-accelerate", _, ..] => Self::Global,
            [region, "dualstack", service, ..]
            | ["vpce", region, service, ..]
            | [region, service, ..]
                if is_region(region) && SERVICES.contains(&service) =>
            {
                Self::Regional(region)
            }
            [last, ..] => ["s3-fips-", "s3-"]
                .iter()
                .find_map(|start| last.strip_prefix(start))
                .filter(|region| is_region(region))
                .map_or(Self::OtherAws, Self::Regional),
            [] => Self::OtherAws,
        }
    }
}

/// Whether `label` looks like `us-east-2` or `us-gov-west-1`.
fn is_region(label: &str) -> bool {
    let parts: Vec<_> = label.split('-').collect();
    matches!(parts[..], [country, _, .., number] if country.len() == 2 && number.parse::<u8>().is_ok())
}

/// The part of `host` before AWS's domain.
fn subdomain(host: &str) -> Option<&str> {
    let domains = [".amazonaws.com", ".amazonaws.com.cn"];
    domains.iter().find_map(|domain| host.strip_suffix(domain))
}

impl Service {
    /// The AWS service that `host` belongs to.
    pub(crate) fn at(host: &str) -> Option<Self> {
        if matches!(Store::at(host), Store::Regional(_) | Store::Global) {
            return Some(Self::S3);
        }
        let labels: Vec<_> = subdomain(host)?.split('.').collect();
        matches!(labels[..], [_account, "dkr", "ecr" | "ecr-fips", region] if is_region(region))
            .then_some(Self::Ecr)
    }
}

#[cfg(test)]
mod tests {
    use super::Store::*;
    use super::*;

    #[test]
    fn only_s3s_own_names_are_s3() {
        for (start, expected) in [
            ("s3", Regional("us-east-1")),
            ("b.s3-external-1", Regional("us-east-1")),
            ("b.s3", Global),
            ("s3.eu-west-1.s3", Global),
            ("b.s3-accelerate.dualstack", Global),
            ("s3.eu-west-1", Regional("eu-west-1")),
            ("a.s3.b.s3.us-gov-west-1", Regional("us-gov-west-1")),
            ("b.s3-us-west-2", Regional("us-west-2")),
            ("s3-fips-us-gov-west-1", Regional("us-gov-west-1")),
            ("b.s3-fips.dualstack.us-east-2", Regional("us-east-2")),
            ("point-1.s3-accesspoint.us-east-2", Regional("us-east-2")),
            ("bucket.vpce-1.s3.us-east-2.vpce", Regional("us-east-2")),
            ("b.s3-website-us-east-1", OtherAws),
            ("b.s3-website.us-east-2", OtherAws),
            ("s3.us-east-1.elb", OtherAws),
            ("s3-1.elb.us-east-1", OtherAws),
            ("s3.execute-api.us-east-1", OtherAws),
            ("ec2-192-0-2-1.compute-1", OtherAws),
        ] {
            let host = format!("{start}.amazonaws.com");
            assert_eq!(Store::at(&host), expected, "{host}");
        }
        let china = "b.s3.cn-north-1.amazonaws.com.cn";
        assert_eq!(Store::at(china), Regional("cn-north-1"));
        assert_eq!(Store::at("s3.amazonaws.com.files.example"), Elsewhere);
    }
}
