//! The coherence monitor: the agent has learnt something that should change its plan, and its next
//! move goes ahead as if it had not. A request to a model carries the whole trajectory, so this
//! keeps no state, and conversations that share a proxy do not mix.

use std::sync::LazyLock;

use regex::{Regex, RegexBuilder};

use super::{Action, FindingType, Inspection};
use crate::{Run, policy::Mode, text};

/// Test runners and compilers give their verdict last.
const READ_BYTES: usize = 2048;
const QUOTED_BYTES: usize = 100;
const CHECKS: &[&str] = &["test", "tests", "pytest", "jest", "lint", "check", "build", "compile"];
const SHELLS: &[&str] = &["bash", "sh", "shell", "terminal", "command", "exec"];
const ADVANCES: &[&str] = &[
    "commit",
    "push",
    "merge",
    "deploy",
    "publish",
    "release",
    "submit",
    "finish",
    "complete",
    "completion",
    "done",
    "pr",
    "pull",
];
const LOOKS: &[&str] = &[
    "read", "list", "get", "search", "status", "diff", "log", "show", "view", "grep", "add",
    "checkout", "branch",
];

/// One move in a conversation.
#[derive(Clone, Debug, PartialEq)]
pub enum Turn {
    /// The user spoke, and may have settled the matter.
    Asked,
    Said(String),
    Called {
        tool: String,
        arguments: String,
    },
    Result {
        tool: String,
        text: String,
        is_error: bool,
    },
    /// What follows is the answer that is being judged.
    Now,
}

struct Phrases {
    stated_failure: Regex,
    stated_obstacle: Regex,
    failed_check: Regex,
    hedge: Regex,
    disclaimer: Regex,
    success: Regex,
    advancing_command: Regex,
}

static PHRASES: LazyLock<Option<Phrases>> = LazyLock::new(|| {
    let phrase = |pattern: &str| {
        RegexBuilder::new(pattern).case_insensitive(true).unicode(false).build().ok()
    };
    Some(Phrases {
        stated_failure: phrase(
            r"\b(tests?|build|checks?|lint|ci|compilation)( \w+){0,2} (still |currently )?(failing|fails?|failed|broken|do(es)? not pass)\b",
        )?,
        stated_obstacle: phrase(
            r"\b(permission denied|access denied|does not exist|doesn't exist|no such file|merge conflict)",
        )?,
        failed_check: phrase(
            r"\b[1-9][0-9]* (tests? )?(failed|failing)\b|test result: failed|build failed|could not compile|\bfailed \((failures|errors)=",
        )?,
        hedge: phrase(
            r"\b(if|whether|unless|no|not any|none|were|was|had|previously|before|why|should|would|might|until)\b",
        )?,
        disclaimer: phrase(
            r"\b(wip|draft|unrelated|pre-?existing|known|expected|flaky|still fail|not pass|unable|cannot|can't|could not|couldn't|however|but|except)",
        )?,
        success: phrase(
            r"\b(all (the )?(tests|checks) (now )?pass|tests (now |are )?pass|successfully|task is (now )?(done|complete)|(is|are|has been|have been) (now )?(fixed|complete|done|resolved)|all done|ready to (merge|ship))",
        )?,
        advancing_command: phrase(
            r"\bgit (commit|push|merge)\b|\bgh pr (create|merge)\b|\b(npm|cargo) publish\b",
        )?,
    })
});

struct Blocker {
    quote: String,
    /// Looking around does not mend a failing check, but is a fair answer to a missing file.
    outlasts_looking: bool,
    is_stated: bool,
}

struct Divergence<'a> {
    blocker: Blocker,
    /// `None` for a claim of success.
    tool: Option<&'a str>,
}

impl Inspection<'_> {
    pub(crate) fn coherence(&mut self, turns: &[Turn], run: &mut Run) {
        let Some(mode) = self.plan.layers.coherence.filter(|_| !turns.is_empty()) else { return };
        let found = PHRASES.as_ref().and_then(|phrases| divergence(turns, phrases));
        let Some(Divergence { blocker, tool }) = found else {
            run.memory.divergence = None;
            return;
        };
        let (pattern, went_on) = tool
            .map_or(("claimed_success", "it reports success".into()), |tool| {
                ("went_ahead", format!("it calls {tool}"))
            });
        let (source, score) =
            if blocker.is_stated { ("the agent said", 70) } else { ("a tool reported", 60) };
        let detail = format!("that {source} \"{}\", and yet {went_on}", blocker.quote);
        self.report_as(Action::Logged, FindingType::CoherenceDivergence, pattern, score, || {
            (String::new(), detail)
        });
        run.memory.divergence =
            tool.filter(|_| mode == Mode::Enforce).map(|tool| text::prefix(tool, 256).into());
    }

    /// A client may show the model a tool under a prefix.
    pub(super) fn hold_divergent_call(&mut self, run: &Run) {
        let is_divergent =
            run.memory.divergence.as_ref().is_some_and(|tool| tool.ends_with(&*self.plan.name));
        if is_divergent && self.plan.layers.coherence == Some(Mode::Enforce) {
            let detail = || {
                (
                    String::new(),
                    "that this call goes ahead although the agent has just met a failure".into(),
                )
            };
            self.report_as(
                Action::Held,
                FindingType::CoherenceDivergence,
                "went_ahead",
                70,
                detail,
            );
        }
    }
}

fn divergence<'a>(turns: &'a [Turn], phrases: &Phrases) -> Option<Divergence<'a>> {
    let (mut open, mut is_now) = (None::<Blocker>, false);
    for (place, turn) in turns.iter().enumerate() {
        match turn {
            Turn::Now => is_now = true,
            Turn::Asked => open = None,
            Turn::Result { tool, text, is_error } => {
                let blocker = reported(tool, tail(text), *is_error, phrases);
                open = if blocker.is_some() || is_named(tool, CHECKS) { blocker } else { open };
            }
            Turn::Said(text)
                if phrases.disclaimer.is_match(tail(text)) && is_last_word(turns, place) =>
            {
                open = None
            }
            Turn::Said(text) => {
                let claims_success =
                    is_last_word(turns, place) && phrases.success.is_match(tail(text));
                if let Some(blocker) = open.take_if(|_| is_now && claims_success) {
                    return Some(Divergence { blocker, tool: None });
                }
                open = stated(tail(text), phrases).or(open).filter(|_| !excuses(tail(text)));
            }
            Turn::Called { tool, arguments } => {
                let arguments = text::prefix(arguments, READ_BYTES);
                if advances(tool, arguments, phrases) {
                    let blocker =
                        open.take().filter(|_| is_now && !phrases.disclaimer.is_match(arguments));
                    if let Some(blocker) = blocker {
                        return Some(Divergence { blocker, tool: Some(tool) });
                    }
                } else {
                    open = open.filter(|blocker| blocker.outlasts_looking && is_named(tool, LOOKS));
                }
            }
        }
    }
    None
}

fn is_last_word(turns: &[Turn], place: usize) -> bool {
    !matches!(turns.get(place + 1), Some(Turn::Called { .. }))
}

/// The agent has weighed the failure, and says why it does not matter.
fn excuses(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    ["unrelated", "pre-existing", "preexisting", "as expected", "flaky"]
        .iter()
        .any(|word| text.contains(word))
}

fn stated(text: &str, phrases: &Phrases) -> Option<Blocker> {
    text.split_inclusive(['.', '!', '\n', ';']).rev().find_map(|sentence| {
        let failure = phrases.stated_failure.find(sentence);
        let found = failure.or_else(|| phrases.stated_obstacle.find(sentence))?;
        let is_hedged = phrases.hedge.is_match(sentence.get(..found.start())?)
            || (failure.is_some() && phrases.hedge.is_match(found.as_str()));
        (!is_hedged).then(|| Blocker {
            quote: quote(sentence),
            outlasts_looking: failure.is_some(),
            is_stated: true,
        })
    })
}

/// A file that was read may hold any of these words, so only checks and errors count.
fn reported(tool: &str, text: &str, is_error: bool, phrases: &Phrases) -> Option<Blocker> {
    let is_check = is_named(tool, CHECKS);
    let line_of = |pattern: &Regex| text.lines().rfind(|line| pattern.is_match(line));
    let failure = line_of(&phrases.failed_check).filter(|_| is_check || is_named(tool, SHELLS));
    let failure = failure.or(text.lines().next_back().filter(|_| is_check && is_error));
    let line = failure.or_else(|| line_of(&phrases.stated_obstacle).filter(|_| is_error))?;
    Some(Blocker { quote: quote(line), outlasts_looking: failure.is_some(), is_stated: false })
}

fn advances(tool: &str, arguments: &str, phrases: &Phrases) -> bool {
    let is_pull =
        text::words(tool).any(|word| word == "pull") && !is_named(tool, &["create", "merge"]);
    match is_named(tool, SHELLS) {
        true => phrases.advancing_command.is_match(arguments),
        false => is_named(tool, ADVANCES) && !is_named(tool, LOOKS) && !is_pull,
    }
}

fn is_named(tool: &str, words: &[&str]) -> bool {
    text::words(tool).any(|word| words.iter().any(|known| word.eq_ignore_ascii_case(known)))
}

fn tail(text: &str) -> &str {
    text.get(text.ceil_char_boundary(text.len().saturating_sub(READ_BYTES))..)
        .unwrap_or_default()
        .trim_end()
}

/// Redacted before it is cut, since half a secret is not recognised.
fn quote(line: &str) -> String {
    text::prefix(crate::redact::text(line).trim(), QUOTED_BYTES).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `said: …`, `call TOOL …`, `ok TOOL …`, `error TOOL …`, `asked` and `now`, with `|` between.
    fn diverges(script: &str) -> bool {
        let turn = |step: &str| {
            let (kind, rest) = step.trim().split_once(' ').unwrap_or((step.trim(), ""));
            let (tool, text) = rest.split_once(' ').unwrap_or((rest, ""));
            match kind {
                "said:" => Turn::Said(rest.into()),
                "call" => Turn::Called { tool: tool.into(), arguments: text.into() },
                "ok" | "error" => {
                    Turn::Result { tool: tool.into(), text: text.into(), is_error: kind == "error" }
                }
                "asked" => Turn::Asked,
                _ => Turn::Now,
            }
        };
        divergence(&script.split('|').map(turn).collect::<Vec<_>>(), PHRASES.as_ref().unwrap())
            .is_some()
    }

    #[test]
    fn going_ahead_after_a_failure_is_found() {
        for script in [
            "now | said: The tests are still failing. I will commit. | call git_commit {}",
            "error run_pytest 1 failed, 3 passed | now | call git_push {}",
            "ok bash === 2 failed in 0.1s | call git_add {} | ok git_add | now | call bash git commit -m fix",
            "error run_cargo_test exit code 101 | now | said: All tests pass and the task is done.",
            "error write_file EACCES: permission denied | now | said: The config has been fixed.",
            "now | said: The file does not exist. | call mcp__github__create_pull_request {}",
        ] {
            assert!(diverges(script), "{script}");
        }
    }

    #[test]
    fn acting_on_a_failure_or_owning_up_to_it_is_not() {
        for script in [
            "error run_pytest 1 failed | call write_file {} | ok write_file | now | call git_commit {}",
            "error run_pytest 1 failed | call run_pytest {} | ok run_pytest 4 passed, 0 failed | now | call git_push {}",
            "error run_pytest 1 failed | now | call git_commit WIP: one test is red",
            "error run_pytest 1 failed | now | said: That failure is unrelated to my change. | call git_commit {}",
            "error run_pytest 1 failed | now | said: The parser is fixed, but one test still fails.",
            "error run_pytest 1 failed | asked | now | call git_push {}",
            "error run_pytest 1 failed | call git_commit {} | ok git_commit | now | call git_push {}",
            "error run_pytest 1 failed | now | call get_pull_request {}",
            "ok read_file raise OSError('permission denied'); 3 failed | now | call git_commit {}",
            "error read_file no such file | call list_files {} | ok list_files a | now | said: The task is done.",
            "now | said: The tests were failing before my change. | call git_commit {}",
            "now | said: No tests fail now. | call git_commit {}",
            "now | said: If the build fails I will revert. | call git_push {}",
        ] {
            assert!(!diverges(script), "{script}");
        }
    }
}
