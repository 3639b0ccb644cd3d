//! Runs Terraform before any module starts, to find the dependencies that the code alone doesn't
//! show.

use std::collections::BTreeSet;

use hallpass_core::Result;

use super::launcher::Launcher;
use super::session::Session;
use crate::code::StateLocation;
use crate::repo::{Inventory, Module, Repository, Selected};
use crate::request::Order;
use crate::terraform::{ReadOnly, StateFile};

/// Runs `init` in the modules whose backend or downloaded code is unknown without it, and evaluates
/// them again. If Terraform fails here, the run goes on. `init` is tried again when the module
/// runs, by which time an earlier module may have created its state bucket.
pub(super) fn learn(
    session: &Session<'_>,
    repo: &Repository,
    inventory: &mut Inventory,
    selected: &mut Selected,
) -> Result<()> {
    let task = session.task;
    if !task.changes_state && !task.follows_outputs() {
        return Ok(());
    }
    let reads_states = task.order == Order::Reverse && selected.modules.len() > 1;
    let is_incomplete = |module: &Module| {
        reads_states || module.code.backend.state.is_none() || module.code.awaits_downloads
    };
    let launchers = selected
        .modules
        .iter()
        .map(|&index| &inventory.modules[index])
        .filter(|module| is_incomplete(module))
        .map(|module| Launcher::new(session, inventory, module));
    let due: Vec<_> = launchers.filter(Launcher::needs_init).collect();
    if !due.is_empty() {
        hallpass_core::internal::cli::say(format_args!(
            "tfo: running init first, in {} of the modules",
            due.len()
        ));
        let results = in_parallel(&due, task.jobs, |launcher| {
            launcher.init(&[], &|_, _| {}).map(drop)
        });
        results.into_iter().collect::<Result<()>>()?;
        let fresh = repo.load_inventory(&task.query.invocation)?;
        let renumbered = |modules: &BTreeSet<usize>| {
            inventory
                .names(modules)
                .into_iter()
                .filter_map(|name| fresh.find(name))
                .collect()
        };
        *selected = Selected {
            modules: renumbered(&selected.modules),
            unasked: renumbered(&selected.unasked),
        };
        *inventory = fresh;
    }
    if reads_states {
        let recorded = recorded_reads(
            session,
            inventory,
            &Vec::from_iter(selected.modules.iter().copied()),
        );
        inventory.link(&recorded);
    }
    Ok(())
}

/// The states that each module read when it was last applied, whatever its code says now.
fn recorded_reads(
    session: &Session<'_>,
    inventory: &Inventory,
    modules: &[usize],
) -> Vec<(usize, StateLocation)> {
    let of = |&index: &usize| {
        let module = &inventory.modules[index];
        let pulled = Launcher::new(session, inventory, module).ask(&ReadOnly::state_pull(), &[]);
        let json = pulled.unwrap_or_else(|error| {
            crate::warnings::warn(format_args!(
                "{}: only its code tells what it depends on, since {}",
                module.name,
                error.reason()
            ));
            String::new()
        });
        let state = StateFile::parse(json.as_bytes()).unwrap_or_default();
        state
            .remote_states()
            .filter_map(|read| Some((index, StateLocation::noted(read, &module.folder)?)))
            .collect::<Vec<_>>()
    };
    let reads = in_parallel(modules, session.task.jobs, of);
    reads.into_iter().flatten().collect()
}

/// Maps the items on at most `jobs` threads.
fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    std::thread::scope(|threads| {
        let shares = items.chunks(items.len().div_ceil(jobs).max(1));
        let workers: Vec<_> = shares
            .map(|share| threads.spawn(|| share.iter().map(&work).collect::<Vec<_>>()))
            .collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap_or_default())
            .collect()
    })
}
