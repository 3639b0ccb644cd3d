//! The part of `check --probe` that tests the tenants' buckets. Folders aren't probed: `check` has
//! already compared their real paths with each other, and a running gate may hold their locks.

use hallpass_core::internal::{cli, random};
use hallpass_core::{Error, ErrorKind, Result};

use crate::digest::{Compressor, Digest, Function};
use crate::policy::Tenant;
use crate::server::LoadedConfig;
use crate::store::{Failure, Origin, Store};

/// Writes a small random blob to each bucket, and looks for it in all of them.
pub(super) async fn run(loaded: &LoadedConfig) -> Result<()> {
    let buckets: Vec<_> = (loaded.proxy.routes.iter())
        .filter_map(|(tenant, route)| Some((tenant, route.store.as_ref()?)))
        .filter(|(_, store)| !store.is_folder())
        .collect();
    for &(tenant, store) in &buckets {
        let blob = format!("reapi-gate check --probe {}", random::secret()?.expose());
        let digest = Digest::of(Function::Sha256, blob.as_bytes());
        let stored = round_trip(store, digest, blob.as_bytes()).await;
        stored.map_err(|failure| failed(tenant, store, failure))?;
        for &(other, theirs) in buckets.iter().filter(|(other, _)| *other != tenant) {
            let found = theirs.contains(digest, Origin::Trusted).await;
            if found.map_err(|failure| failed(other, theirs, failure))? {
                return Err(Error::invalid(
                    format!("the stores of {tenant} and {other} are one place"),
                    "give each its own bucket or prefix",
                ));
            }
        }
        cli::print(format_args!(
            "{tenant}: {} works, and no other tenant sees its data",
            store.address
        ))?;
    }
    Ok(())
}

async fn round_trip(
    store: &Store,
    digest: Digest,
    mut blob: &[u8],
) -> std::result::Result<(), Failure> {
    let upload = store.write_blob(digest, Compressor::Identity, Origin::Trusted);
    let mut upload = upload.await?;
    while upload.step(&mut blob).await? {}
    upload.finish().await?;
    let download = store.read_blob(digest, 0..digest.size, Origin::Trusted);
    let mut download = download.await?.ok_or(Failure::Damaged)?;
    while download.next().await?.is_some() {}
    Ok(())
}

fn failed(tenant: &Tenant, store: &Store, failure: Failure) -> Error {
    let cause = match failure {
        Failure::Unavailable(cause) | Failure::Full(cause) => cause,
        Failure::Damaged | Failure::Mismatch(_) => "it didn't give back what it was given".into(),
    };
    let general = (
        &*cause,
        "check `store`, the network and the gate's credentials",
    );
    let (cause, next_step) = cause.split_once("; ").unwrap_or(general);
    Error::new(
        ErrorKind::Unavailable,
        format!("the store of {tenant}, {}, failed: {cause}", store.address),
        next_step,
    )
}
