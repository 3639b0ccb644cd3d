//! `check --probe`: tests each tenant's backend. It stores a sample as each tenant, and then looks
//! for it as every other tenant, under each instance name and at each address. All pairs are tried,
//! since two addresses can lead to the same storage.

mod bucket;
mod sample;
mod store;

use hallpass_core::internal::cli;
use hallpass_core::{Error, Result};
use sample::Sample;
use store::Store;

use super::output::warn;
use crate::policy::Service;
use crate::proxy::Route;
use crate::server::LoadedConfig;
use crate::upstream::Upstream;

/// A sample that was stored under one instance name, and a client for each address that it was sent
/// to.
struct Written<'a> {
    route: &'a Route,
    stores: Vec<Store<'a>>,
    sample: Sample,
    with_result: bool,
}

pub(super) async fn run(loaded: &LoadedConfig) -> Result<()> {
    bucket::run(loaded).await?;
    let mut tenants = Vec::new();
    for route in loaded.proxy.routes.values() {
        if route.store.is_none() {
            tenants.push((route, reach(route, Service::Cache).await?));
        }
        for service in [Service::Execution, Service::Assets, Service::Events] {
            reach(route, service).await?;
        }
    }
    let mut written = Vec::new();
    for (route, addresses) in &tenants {
        written.extend(write_each_instance(route, addresses).await?);
    }
    for (route, _) in &tenants {
        let (own, others): (Vec<_>, Vec<_>) = written
            .iter()
            .partition(|one| one.route.tenant() == route.tenant());
        let others: Vec<_> = others.iter().flat_map(|one| &one.stores).collect();
        for one in &own {
            look_for_leaks(one, &others).await?;
        }
        if let Some(store) = own.iter().flat_map(|one| &one.stores).next() {
            advise(store).await;
            try_wrong_digest(store).await?;
        }
        if let Some(upstream) = route.upstream(Service::Cache) {
            cli::print(format_args!(
                "{}: {} works, and no other tenant sees its data",
                route.tenant(),
                upstream.address
            ))?;
        }
    }
    Ok(())
}

/// The addresses of one of a tenant's upstreams that accept a connection. It fails if an endpoint
/// has none.
async fn reach(route: &Route, service: Service) -> Result<Vec<Upstream>> {
    let mut all = Vec::new();
    let Some(upstream) = route.upstream(service) else {
        return Ok(all);
    };
    for addresses in upstream.by_address().await {
        let mut results = Vec::new();
        for address in addresses {
            results.push(match address.connect(0).await {
                Ok(()) => Ok(address),
                Err(cause) => Err(store::failure(route, service, &address, &cause)),
            });
        }
        all.extend(some_of(results)?);
    }
    Ok(all)
}

/// Stores a sample under each of the tenant's instance names. A backend may serve only some of
/// them, for example `main` and not the tenant's own name.
async fn write_each_instance<'a>(
    route: &'a Route,
    addresses: &'a [Upstream],
) -> Result<Vec<Written<'a>>> {
    let names = route.names.at_backend();
    let mut results = Vec::new();
    for name in &names {
        let instance = match name.is_exact() {
            true => name.to_string(),
            false => name.as_str().replace('*', "probe"),
        };
        let result = write(route, addresses, &instance).await;
        results.push(result.map_err(|error| match names.len() {
            1 => error,
            _ => error.during(format_args!("instance `{instance}`")),
        }));
    }
    // The tenant's own name comes first. If other names work, builds may never use it, so its
    // failure isn't reported.
    if results.iter().skip(1).any(Result::is_ok) && results.first().is_some_and(Result::is_err) {
        results.remove(0).ok();
    }
    some_of(results)
}

/// Returns the successful results, and prints a warning for each failure. If none succeeded, it
/// returns the last failure.
fn some_of<T>(results: Vec<Result<T>>) -> Result<Vec<T>> {
    let (mut successes, mut failures) = (Vec::new(), Vec::new());
    for result in results {
        match result {
            Ok(success) => successes.push(success),
            Err(failure) => failures.push(failure),
        }
    }
    let fatal = failures.pop_if(|_| successes.is_empty());
    warn(failures.iter().map(Error::to_string));
    fatal.map_or(Ok(successes), Err)
}

async fn write<'a>(
    route: &'a Route,
    addresses: &'a [Upstream],
    instance: &str,
) -> Result<Written<'a>> {
    let (tenant, sample) = (route.tenant(), Sample::new()?);
    let (mut stores, mut with_result) = (Vec::<Store<'_>>::new(), false);
    for upstream in addresses {
        let store = Store {
            route,
            upstream,
            instance: instance.to_owned(),
        };
        if let Some(first) = stores.first()
            && !store.has_blob(&sample).await?
        {
            warn([format!(
                "{} lacks a blob that {tenant} wrote to {}, so builds will miss and may fail; list only front ends of one store",
                upstream.address, first.upstream.address
            )]);
        }
        store.put_blobs(&sample).await?;
        with_result |= store.put_result(&sample).await?;
        stores.push(store);
    }
    if !with_result {
        warn([format!(
            "the upstream of {tenant} kept no action result, so only its blobs are probed"
        )]);
    }
    Ok(Written {
        route,
        stores,
        sample,
        with_result,
    })
}

async fn look_for_leaks(written: &Written<'_>, others: &[&Store<'_>]) -> Result<()> {
    let leak = |what: &str, other: &Store<'_>| {
        let place = &other.upstream.address;
        let (reader, owner) = (other.route.tenant(), written.route.tenant());
        let cause = format!("{reader} can read {what} of {owner} at {place}");
        Err(Error::invalid(cause, "give each tenant its own backend"))
    };
    for other in others {
        if other.has_blob(&written.sample).await? {
            return leak("a blob", other);
        }
    }
    for other in others.iter().filter(|_| written.with_result) {
        // Some backends hide a result unless they also have its action. Any tenant could upload the
        // action, so do that before looking for the result.
        other.put_blobs(&written.sample).await?;
        if other.has_result(&written.sample).await? {
            return leak("an action result", other);
        }
    }
    Ok(())
}

/// Tests whether the backend stores a blob that doesn't match its digest. That matters because the
/// gate verifies only the uploads of untrusted callers.
async fn try_wrong_digest(store: &Store<'_>) -> Result<()> {
    if !store.keeps_wrong_blob(&Sample::new()?).await? {
        return Ok(());
    }
    let (tenant, address) = (store.route.tenant(), &store.upstream.address);
    let advice = match store.route.leaves_digests_to_backend() {
        true => {
            "so any caller with cas:Write can replace a blob; remove `upstream_verifies_digests`, or turn on the backend's verification"
        }
        false => {
            "so only the gate's check of untrusted callers protects it; turn on the backend's verification, and let nobody reach it but through the gate"
        }
    };
    warn([format!(
        "the upstream of {tenant}, {address}, kept a blob that doesn't match its digest, {advice}"
    )]);
    Ok(())
}

async fn advise(store: &Store<'_>) {
    let tenant = store.route.tenant();
    match store.lowest_version().await {
        Ok((major, minor)) if (major, minor) > (2, 0) && !store.route.api_2_0 => warn([format!(
            "the upstream of {tenant} offers the API only from version {major}.{minor}, so clients of 2.0 such as Bazel 7 refuse it; set `advertise_api_2_0 = true`"
        )]),
        Ok(_) => {}
        Err(error) => warn([error.to_string()]),
    }
}
