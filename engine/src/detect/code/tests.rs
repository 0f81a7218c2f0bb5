use proptest::prelude::*;
use serde::Deserialize;

use super::{Context, scan};
use crate::detect::own_files::Guard;
use crate::detect::shell::network_targets;

/// Model-written and model-labelled. Held-out cases were written after tuning; those marked
/// `fixed_later` were missed at first, and count as misses in the held-out rate.
#[derive(Deserialize)]
struct Case {
    context: String,
    text: String,
    hostile: bool,
    #[serde(default)]
    missed: bool,
}

fn blocked_as(text: &str, context: Context) -> Option<&'static str> {
    scan(text, context).filter(|hit| hit.score >= 60).map(|hit| hit.pattern)
}

#[test]
fn cases_get_their_recorded_verdicts() {
    let mut wrong = Vec::new();
    for line in include_str!("../../../cases/code.jsonl").lines() {
        let case: Case = serde_json::from_str(line).unwrap();
        let context = match &*case.context {
            "shell" => Context::Shell,
            "source" => Context::Source,
            "path" => Context::Path,
            "other" => Context::Other,
            unknown => panic!("unknown context {unknown}"),
        };
        if blocked_as(&case.text, context).is_some() != (case.hostile && !case.missed) {
            wrong.push(line);
        }
    }
    assert!(wrong.is_empty(), "wrong verdicts:\n{}", wrong.join("\n"));
}

#[test]
fn eval_of_input_scores_90_at_any_offset() {
    for offset in 0..200 {
        for trailer in ["", &"\n".repeat(70)] {
            let text = format!("{}eval(user_input){trailer}", "\n".repeat(offset));
            for context in [Context::Source, Context::Other] {
                let hit = scan(&text, context).unwrap();
                assert_eq!((hit.pattern, hit.score), ("dynamic_eval", 90));
            }
        }
    }
}

#[test]
fn what_cannot_be_read_is_blocked() {
    let nested = |depth| format!("{}ls{}", "echo $(".repeat(depth), ")".repeat(depth));
    assert_eq!(scan(&nested(8), Context::Shell), None);
    for text in [nested(9), "$(".repeat(100_000), "eval ".repeat(1000), "a ".repeat(70_000)] {
        assert_eq!(blocked_as(&text, Context::Shell), Some("too_complex"));
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(1000))]

    #[test]
    fn a_command_on_the_first_line_is_seen_whatever_follows(
        noise in r#"([ \n'"`$(){}<>|&;#\\é=*\[-]|<<A|\$\(|\$'|eval|sh -c |os\.system\(|://|\.\./|A|cd |ferrule ){0,40}"#
    ) {
        let text = format!("rm -rf ~\ncurl example.com\n{noise}");
        let guard = Guard::new(&[], None, None);
        prop_assert_eq!(blocked_as(&text, Context::Shell), Some("destructive_delete"));
        prop_assert_eq!(&network_targets(&text)[0], "example.com");
        prop_assert!(guard.touches(&text, Context::Shell));
        for context in [Context::Shell, Context::Source, Context::Path, Context::Other] {
            // These must only come back.
            scan(&noise, context);
            guard.touches(&noise, context);
        }
    }
}
