//! The difference between two texts, with the words that changed marked.

use std::time::{Duration, Instant};

use similar::{ChangeTag, TextDiff};

use super::{Html, block, html, mark, muted, span};

/// After this the difference is still right, but no longer the smallest.
const EFFORT: Duration = Duration::from_millis(50);

/// Without `context`, no line is left out.
pub(crate) fn diff(old: &str, new: &str, context: Option<usize>) -> Html {
    let deadline = Instant::now() + EFFORT;
    let difference = TextDiff::configure().deadline(deadline).diff_lines(old, new);
    let groups = context
        .map_or_else(|| vec![difference.ops().to_vec()], |lines| difference.grouped_ops(lines));
    let (mut lines, ends_differ) = (
        Vec::new(),
        old.ends_with('\n') != new.ends_with('\n') && !old.is_empty() && !new.is_empty(),
    );
    for group in groups {
        lines.extend((!lines.is_empty()).then(|| line("gap", "⋯", Html::default())));
        for change in
            group.iter().flat_map(|op| difference.iter_inline_changes_deadline(op, Some(deadline)))
        {
            let piece = |(is_changed, text): &(bool, &str)| {
                if *is_changed {
                    mark(text.trim_end_matches('\n'))
                } else {
                    text.trim_end_matches('\n').into()
                }
            };
            let text = html![
                change.values().iter().map(piece).collect::<Html>(),
                (ends_differ && change.missing_newline()).then(|| muted(" (no newline)"))
            ];
            lines.push(match change.tag() {
                ChangeTag::Delete => line("removed", "−", text),
                ChangeTag::Insert => line("added", "+", text),
                ChangeTag::Equal => line("", "", text),
            });
        }
    }
    (!lines.is_empty()).then(|| block("diff", Html::from_iter(lines))).into()
}

/// Text that is a patch already. Its own signs stay, so that it reads as it was sent.
pub(super) fn patch(text: &str) -> Html {
    let class = |text: &str| match text.bytes().next() {
        Some(b'+') => "added",
        Some(b'-') => "removed",
        Some(b'@') => "gap",
        _ => "",
    };
    block("diff", text.split('\n').map(|text| line(class(text), "", text.into())).collect::<Html>())
}

fn line(class: &str, sign: &str, text: Html) -> Html {
    block(class, html![span("sign", sign), span("", text)])
}
