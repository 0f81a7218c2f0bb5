//! `ferrule policy replay`.

use std::{collections::HashMap, io::Write, path::PathBuf, process::ExitCode};

use ferrule_api::replay::PastDecision;
use ferrule_engine::{
    Policy,
    history::{self, Change, Comparison, Rederived, Simulation},
    text::visible,
};
use ferrule_proxy::{
    Home,
    authority::{kept_policies::KeptPolicies, policy_file},
};

use super::source::Source;
use crate::{
    output::{self, word},
    remote::{Format, Outcome},
};

const MAX_POLICIES: usize = 256;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true).args(["policy", "decision"]))]
pub(crate) struct Args {
    /// The draft. With --decision, the policy of its time, if Ferrule has not kept that
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// A call's `id`, or the start of its `provenance_id`; exits 1 unless it comes out the same
    #[arg(long, value_name = "ID")]
    decision: Option<String>,
    /// How many calls to show for each rule; --json prints them all
    #[arg(long, value_name = "COUNT", default_value_t = 5)]
    examples: u16,
    /// Exit 1 if any call would change, or might
    #[arg(long, conflicts_with = "decision")]
    check: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    format: Format,
}

pub(super) fn run(args: &Args) -> Outcome<ExitCode> {
    let policy = args.policy.as_deref().map(policy_file::load).transpose()?;
    let simulation = super::simulation(
        args.policy.as_deref().unwrap_or(Home::locate()?.path()),
        Simulation::RUNS,
    )?;
    let passes = match (&args.decision, policy) {
        (Some(id), policy) => one_decision(args, id, policy, simulation)?,
        (None, draft) => {
            all_calls(args, &draft.ok_or("give --policy or --decision")?, simulation)?
                || !args.check
        }
    };
    Ok(ExitCode::from(u8::from(!passes)))
}

fn all_calls(args: &Args, draft: &Policy, mut simulation: Simulation) -> Outcome<bool> {
    let mut all = Comparison::default();
    output::to_stdout(|out| {
        args.source.for_each(|call| {
            let change = simulation
                .compare(draft, call, &mut all, args.examples.into())
                .filter(|_| args.format.json);
            Ok(change.map_or(Ok(()), |change| output::json_line(out, &change))?)
        })?;
        for group in all.groups.iter().filter(|_| !args.format.json) {
            writeln!(
                out,
                "{} -> {}, {}: {}",
                word(&group.was),
                word(&group.now),
                count(group.count),
                visible(&group.rule)
            )?;
            group
                .examples
                .iter()
                .try_for_each(|change| writeln!(out, "  {}", visible(&describe(change))))?;
            match group.count - group.examples.len() as u64 {
                0 => writeln!(out)?,
                more => writeln!(out, "  and {more} more\n")?,
            }
        }
        Ok(())
    })?;
    if all.calls == 0 {
        return Err("there are no calls to replay".into());
    }
    let summary = match (all.changed, all.undetermined) {
        (0, 0) => format!("No change in {}.", count(all.calls)),
        (changed, 0) => format!("{changed} of {} would change.", count(all.calls)),
        (changed, open) => format!(
            "{changed} of {} would change, and {open} more are undetermined.",
            count(all.calls)
        ),
    };
    if args.format.json {
        output::note(&summary)
    } else {
        args.format.print(&(), &summary)?
    }
    Ok(all.groups.is_empty())
}

fn one_decision(
    args: &Args,
    id: &str,
    given: Option<Policy>,
    simulation: Simulation,
) -> Outcome<bool> {
    let again: Rederived = match args.source.control()?.filter(|_| given.is_none()) {
        Some(control) => {
            control.post("/v1/decisions/replay", &PastDecision { decision: id.into() })?
        }
        None => rederive(&args.source, id, given, simulation)?,
    };
    let (call, field) = (&again.call, |name: &str| {
        again.decision.get(name).and_then(|value| value.as_str()).unwrap_or_default()
    });
    let verdict = match call.now {
        _ if again.reproduced => "Reproduced.",
        history::Outcome::Undetermined => {
            "Undetermined: the record hides a value that the policy needs."
        }
        _ => "Not reproduced. It may have hung on calls that were pruned, or on proxies elsewhere.",
    };
    let lines = [
        describe(call),
        format!("then: {}, under policy {:.12}", word(&call.was), field("policy_hash")),
        format!("now:  {}, by {}. {}", word(&call.now), call.rule, call.message),
        verdict.into(),
    ];
    match args.format.json {
        true => args.format.print(&again, "")?,
        false => lines.iter().try_for_each(|line| args.format.print(&(), line.trim_end()))?,
    }
    Ok(again.reproduced)
}

/// Every call before it is decided too, under its own policy, for the budgets and labels.
fn rederive(
    source: &Source,
    id: &str,
    given: Option<Policy>,
    mut simulation: Simulation,
) -> Outcome<Rederived> {
    let (kept, mut policies, mut found) =
        (KeptPolicies::new(&Home::locate()?), HashMap::new(), None);
    source.for_each(|call| {
        let (Some(hash), is_it) = (call.policy_hash(), call.goes_by(id)) else { return Ok(()) };
        if !policies.contains_key(&hash) {
            if policies.len() >= MAX_POLICIES {
                policies.clear();
            }
            policies.insert(hash, kept.find(hash)?);
        }
        match (
            given
                .as_ref()
                .filter(|given| given.hash() == hash)
                .or(policies.get(&hash).and_then(Option::as_ref)),
            is_it,
        ) {
            (Some(policy), true) => found = Some(Ok(simulation.rederive(policy, call))),
            (None, true) => {
                found = Some(Err(format!(
                    "the policy of that time ({hash:.12}) was not kept; give its file with --policy"
                )))
            }
            (Some(policy), false) if !call.is_beyond_policy() => {
                _ = simulation.decide(policy, call)
            }
            (_, false) => {}
        }
        Ok(())
    })?;
    Ok(found
        .ok_or("there is no such decision; `ferrule audit list --json` shows each call's `id`")??)
}

fn describe(change: &Change) -> String {
    let tool = format!(
        "{}{}{}",
        change.server,
        if change.server.is_empty() { "" } else { "/" },
        change.tool
    );
    let parts = [
        change.time.map(crate::remote::time),
        Some(tool),
        Some(change.arguments.clone()),
        change.id.clone(),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("  ")
}

fn count(calls: u64) -> String {
    format!("{calls} call{}", if calls == 1 { "" } else { "s" })
}
