//! The Markdown report, for a pull request's comment.
//!
//! If it is too long, the diffs are cut first, then the table's rows, and the list of destroys last.

use std::collections::BTreeMap;

use hallpass_core::internal::one_line;

use super::mask::Mask;
use super::summary::{Row, Summary};
use crate::run::outcome::Verdict;
use crate::terraform::Action;

/// In bytes. GitHub takes 65,536 characters, and a workflow may add a few lines.
const LIMIT: usize = 64_000;
/// The bytes kept for the table when the list of destroys could fill the whole report.
const TABLE_SHARE: usize = 20_000;
/// The bytes kept for the sentences that say what was left out.
const RESERVE: usize = 1_000;
/// A diff that would get fewer bytes than this is left out.
const LEAST_DIFF: usize = 400;
const MAX_CELL: usize = 300;

pub(super) fn render(summary: &Summary<'_>, mask: &Mask) -> String {
    let warnings = warnings(&summary.warnings);
    if summary.rows.is_empty() {
        return format!("No module has changed.\n{warnings}");
    }
    let limit = LIMIT - RESERVE - warnings.len();
    let (head, rows) = table(summary, mask);
    let table_size = head.len() + rows.iter().map(String::len).sum::<usize>();
    let losses = losses(&summary.rows, mask, limit - table_size.min(TABLE_SHARE));
    let rows = fitting_rows(
        &summary.rows,
        rows,
        limit.saturating_sub(losses.len() + head.len()),
    );
    let text = head + &rows + &losses;
    let room = limit.saturating_sub(text.len());
    text + &warnings + &diffs(&summary.rows, mask, room)
}

/// The section of warnings. They can be about things that have no row in the table, such as a
/// module that was deleted.
fn warnings(all: &[String]) -> String {
    const SHOWN: usize = 10;
    let heading = all.first().map(|_| "\n### Warnings\n\n".to_owned());
    let lines = all
        .iter()
        .take(SHOWN)
        .map(|warning| format!("- {}\n", code(warning)));
    let rest = (all.len() > SHOWN).then(|| {
        format!(
            "\nLeft out, for want of room: {} more warnings.\n",
            all.len() - SHOWN
        )
    });
    heading.into_iter().chain(lines).chain(rest).collect()
}

/// The table's head, and its rows.
fn table(summary: &Summary<'_>, mask: &Mask) -> (String, Vec<String>) {
    let columns = summary.columns();
    let headings: Vec<_> = columns
        .iter()
        .map(|column| column.heading.as_str())
        .collect();
    let rules: String = columns
        .iter()
        .map(|column| if column.is_number { "--:|" } else { "---|" })
        .collect();
    let row = |(place, row): (usize, &Row<'_>)| {
        let cells =
            columns.iter().map(
                |column| match column.is_number || column.heading == "Result" {
                    true => column.cells[place].clone(),
                    false => cell(&column.cells[place]),
                },
            );
        let note = row
            .outcome
            .note
            .as_deref()
            .map(|note| cell(&mask.text(note)))
            .unwrap_or_default();
        format!("| {} | {note} |\n", cells.collect::<Vec<_>>().join(" | "))
    };
    (
        format!("| {} | Note |\n|{rules}---|\n", headings.join(" | ")),
        summary.rows.iter().enumerate().map(row).collect(),
    )
}

/// The table rows that fit in `room` bytes, in their original order. Failures are kept first, then
/// modules that destroy something.
fn fitting_rows(rows: &[Row<'_>], mut lines: Vec<String>, mut room: usize) -> String {
    let mut ranked: Vec<_> = (0..rows.len()).collect();
    ranked.sort_by_key(|&place| match rows[place].outcome.verdict {
        Verdict::Failed | Verdict::Stale => 0,
        _ if rows[place].outcome.tally.0[2] > Some(0) => 1,
        Verdict::Unchanged | Verdict::Skipped => 3,
        _ => 2,
    });
    let mut left_out = BTreeMap::<_, usize>::new();
    for place in ranked {
        match room.checked_sub(lines[place].len()) {
            Some(rest) => room = rest,
            None => {
                lines[place].clear();
                *left_out
                    .entry(rows[place].outcome.verdict.name())
                    .or_default() += 1;
            }
        }
    }
    let counts: Vec<_> = left_out
        .iter()
        .map(|(verdict, count)| format!("{verdict}: {count}"))
        .collect();
    lines.extend((!counts.is_empty()).then(|| {
        format!(
            "\nRows left out, for want of room, by result: {}.\n",
            counts.join(", ")
        )
    }));
    lines.concat()
}

/// The list of resources that are destroyed or replaced. If it is too long, all instances of one
/// resource share a line.
fn losses(rows: &[Row<'_>], mask: &Mask, room: usize) -> String {
    let list = |name: &dyn Fn(&str) -> String| -> Vec<(String, usize)> {
        let mut counts = BTreeMap::<_, usize>::new();
        for (place, row) in rows.iter().enumerate() {
            let changes = row
                .outcome
                .changes
                .iter()
                .flat_map(|changes| &changes.resources);
            for change in
                changes.filter(|change| matches!(change.action, Action::Delete | Action::Replace))
            {
                let verb = if change.action == Action::Delete {
                    "destroy"
                } else {
                    "replace"
                };
                *counts
                    .entry((verb, place, name(&change.address)))
                    .or_default() += 1;
            }
        }
        let line = |((verb, place, name), count): ((&str, usize, String), usize)| {
            let times = if count > 1 {
                format!(" ({count} instances)")
            } else {
                String::new()
            };
            (
                format!(
                    "- {verb} {}{times} in {}\n",
                    code(&name),
                    code(rows[place].name)
                ),
                count,
            )
        };
        counts.into_iter().map(line).collect()
    };
    let size = |lines: &[(String, usize)]| lines.iter().map(|(line, _)| line.len()).sum::<usize>();
    let each = list(&|address| mask.address(address));
    let (mut text, mut left_out) = ("\n### Destroys and replacements\n\n".to_owned(), 0);
    let is_folded = text.len() + size(&each) > room;
    for (line, count) in if is_folded { list(&without_keys) } else { each } {
        match text.len() + line.len() + 200 <= room || !is_folded {
            true => text += &line,
            false => left_out += count,
        }
    }
    if is_folded {
        let rest = if left_out > 0 {
            format!(", and {left_out} more destroys and replacements")
        } else {
            String::new()
        };
        text += &format!(
            "\nLeft out, for want of room: the instances' keys{rest}. The JSON report has them all.\n"
        );
    }
    if text.ends_with("\n\n") {
        String::new()
    } else {
        text
    }
}

/// `module.a["x"].b.c[0]` as `module.a[*].b.c[*]`.
fn without_keys(address: &str) -> String {
    let (mut text, mut in_key, mut is_quoted, mut is_escaped) =
        (String::new(), false, false, false);
    for c in address.chars() {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        match c {
            '[' | ']' if !is_quoted => {
                in_key = c == '[';
                text += if in_key { "[*" } else { "]" };
            }
            _ if in_key => {}
            _ => text.push(c),
        }
    }
    text
}

/// The section of diffs, within `room` bytes. Short diffs are shown whole, and the long ones share
/// the remaining room.
fn diffs(rows: &[Row<'_>], mask: &Mask, mut room: usize) -> String {
    let mut plans: Vec<_> = rows
        .iter()
        .enumerate()
        .filter_map(|(place, row)| Some((place, row, &row.outcome.diff.as_ref()?.text)))
        .filter(|(.., text)| !text.is_empty())
        .collect();
    let (total, mut folds) = (plans.len(), BTreeMap::new());
    plans.truncate(room / LEAST_DIFF);
    plans.sort_by_key(|(.., text)| text.len());
    for (done, (place, row, text)) in plans.iter().enumerate() {
        if let Some(fold) = fold(row, text, mask, room / (plans.len() - done)) {
            room -= fold.len();
            folds.insert(*place, fold);
        }
    }
    let left_out = total - folds.len();
    let rest = (left_out > 0).then(|| format!("\nLeft out, for want of room: the diffs of {left_out} modules. The job's log has them.\n"));
    let heading = (total > 0).then(|| "\n### Plans\n".to_owned());
    heading
        .into_iter()
        .chain(folds.into_values())
        .chain(rest)
        .collect()
}

/// One module's diff in a collapsed `<details>` element, or `None` if no line fits in `room` bytes.
fn fold(row: &Row<'_>, plan: &str, mask: &Mask, room: usize) -> Option<String> {
    // Drop the legend of symbols, which is the same in every plan.
    let plan = plan
        .split_once("will perform the following actions:\n")
        .map_or(plan, |(_, actions)| actions)
        .trim_matches('\n');
    let name = one_line(row.name)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let frame = |body: &str, left_out: usize| {
        let fence = "`".repeat(body.split(|c| c != '`').map(str::len).fold(2, usize::max) + 1);
        let cut = if left_out > 0 {
            format!(
                "\nLeft out, for want of room: {left_out} more lines. The job's log has them.\n"
            )
        } else {
            String::new()
        };
        format!(
            "\n<details><summary><code>{name}</code>: {}</summary>\n\n{fence}diff\n{body}{fence}\n{cut}\n</details>\n",
            row.outcome.verdict.name()
        )
    };
    let (total, mut lines, mut size) = (
        plan.lines().count(),
        Vec::new(),
        frame("", usize::MAX).len(),
    );
    for line in plan.lines().map(|line| diff_line(line, mask)) {
        // A backtick in the text may force both code fences to be one character longer.
        size += line.len() + 2 * line.matches('`').count();
        if size > room {
            break;
        }
        lines.push(line);
    }
    (!lines.is_empty()).then(|| frame(&lines.concat(), total - lines.len()))
}

/// Masks a line of a plan, and moves its sign to the first column so that GitHub colours it.
fn diff_line(line: &str, mask: &Mask) -> String {
    let line: String = if line.starts_with("Plan: ") {
        line.to_owned()
    } else {
        mask.text(line)
    };
    let line: String = line
        .chars()
        .filter(|&c| {
            c == '\t'
                || !c.is_control()
                    && !matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        })
        .collect();
    let (indent, rest) = line.split_at(line.len() - line.trim_start_matches(' ').len());
    match rest.split_once(' ') {
        Some((sign @ ("+" | "-"), rest)) => format!("{sign}{indent} {rest}\n"),
        Some(("~", rest)) => format!("!{indent} {rest}\n"),
        _ => line + "\n",
    }
}

/// A code span, in which text from a module or a server can't be markup, a link or a mention.
fn code(text: &str) -> String {
    let text = one_line(text).replace('`', "'");
    match text.char_indices().nth(MAX_CELL) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

fn cell(text: &str) -> String {
    code(text).replace("\\|", "\\ |").replace('|', "\\|")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::outcome::Outcome;
    use crate::terraform::{Change, Changes};

    #[test]
    fn outside_text_cant_leave_its_cell() {
        assert_eq!(
            cell("a|b\\|c`<img>`\n# @all"),
            "`a\\|b\\ \\|c'<img>' # @all`"
        );
    }

    #[test]
    fn keys_fold_whatever_they_hold() {
        assert_eq!(
            without_keys(r#"module.a["x]\"["].b.c[0]"#),
            "module.a[*].b.c[*]"
        );
    }

    #[test]
    fn thousands_of_modules_and_of_distinct_destroys_stay_within_the_limit() {
        let names: Vec<_> = (0..3000).map(|n| format!("envs/module-{n}")).collect();
        let row = |(n, name): (usize, &'_ String)| {
            let resources = (0..4).map(|r| Change {
                address: format!("google_storage_bucket.r{r}"),
                action: Action::Delete,
            });
            let changes = Changes {
                resources: resources.collect(),
                ..Changes::default()
            };
            let outcome = if n == 2999 {
                Outcome::because(Verdict::Failed, "broken")
            } else {
                Outcome::new(Verdict::Changes).with(Some(changes))
            };
            (name.clone(), outcome)
        };
        let (names, outcomes): (Vec<_>, Vec<_>) = names.iter().enumerate().map(row).unzip();
        let rows = names.iter().zip(outcomes).map(|(name, outcome)| Row {
            name,
            workspace: "default",
            outcome,
        });
        let text = render(
            &Summary {
                command: "plan",
                rows: rows.collect(),
                exit_status: 1,
                warnings: Vec::new(),
            },
            &Mask::new(&[].into()).unwrap(),
        );
        assert!(
            (LIMIT - 2000..=LIMIT).contains(&text.len()),
            "{}",
            text.len()
        );
        let (listed, shown) = (
            text.matches("\n- destroy").count(),
            text.matches("| changes |").count(),
        );
        assert!(text.contains(&format!("and {} more destroys", 4 * 2999 - listed)));
        assert!(
            text.contains(&format!("by result: changes: {}.", 2999 - shown))
                && text.contains("`broken`")
        );
    }
}
