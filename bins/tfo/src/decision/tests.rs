//! What must hold of the decision for every combination of facts about a saved plan.

use super::*;

fn facts(saved: Saved, losses: &[&str], is_shared: bool) -> Facts<'static> {
    let sharer = Sharer {
        module: "db",
        sharing: Sharing::Unselected,
    };
    Facts {
        module: "app",
        address: "app",
        global_options: &[],
        is_protected: false,
        state: Some("gs://state/app".to_owned()),
        conflict: None,
        redirect: None,
        sharers: is_shared.then_some(sharer).into_iter().collect(),
        unsaved_state: None,
        operation: Operation::Apply(Apply {
            verb: "apply",
            destroys: false,
            approval: Approval::Given,
            has_new_plan: saved.replanned.is_some(),
            saved: Some(saved),
            contents: Some(Contents {
                losses: losses.iter().map(|&loss| loss.to_owned()).collect(),
                ..Contents::default()
            }),
        }),
    }
}

fn every_saved_plan() -> impl Iterator<Item = Saved> {
    (0..1 << 13).map(|bits: u32| {
        let is_set = |bit: u32| bits >> bit & 1 == 1;
        let text = |bit| is_set(bit).then(|| "other".to_owned());
        Saved {
            module: text(0),
            state: text(1),
            is_swapped: is_set(2),
            ignored_option: text(3),
            is_resumable: true,
            doubts: StaleReasons {
                has_no_plan: is_set(4),
                changed_file: text(5),
                changed_output: text(6),
                has_state_moved: is_set(7),
            },
            replanned: is_set(8).then(|| Replanned {
                is_empty: is_set(9),
                changes_resources: is_set(10),
                is_within_saved: is_set(11),
                covers_saved: is_set(12),
            }),
            ..Saved::default()
        }
    })
}

#[test]
fn a_plan_is_applied_only_if_it_is_the_modules_own_and_does_what_was_reviewed() {
    let mut applied = Vec::new();
    for saved in every_saved_plan() {
        let Ok(Decision::Run(permit)) = decide(&facts(saved.clone(), &[], false)) else {
            continue;
        };
        assert!(saved.module.is_none() && saved.state.is_none());
        assert!(!saved.is_swapped && saved.ignored_option.is_none());
        let (doubts, new) = (&saved.doubts, saved.replanned.unwrap_or_default());
        let plan = permit.plan().unwrap();
        match plan {
            PlanToApply::Saved => {
                assert!(!doubts.has_no_plan && doubts.changed_output.is_none());
                assert!(doubts.changed_file.is_none() || new.is_within_saved && new.covers_saved);
            }
            PlanToApply::New => {
                assert!(new.is_within_saved);
                assert!(doubts.changed_file.is_none() || !new.changes_resources);
            }
        }
        applied.push(plan);
    }
    assert!(applied.contains(&PlanToApply::Saved) && applied.contains(&PlanToApply::New));
}

#[test]
fn no_plan_deletes_from_a_shared_state() {
    for saved in every_saved_plan() {
        assert!(decide(&facts(saved, &["terraform_data.db"], true)).is_err());
    }
    let harmless = decide(&facts(Saved::default(), &[], true));
    assert!(matches!(harmless, Ok(Decision::Run(_))));
}
