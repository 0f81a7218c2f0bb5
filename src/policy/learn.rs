//! `ferrule policy learn`.

use std::io::Write;

use ferrule_engine::history::{Hints, Learning};
use ferrule_proxy::{
    Home,
    authority::{self, pins::Pins},
};
use serde_json::Value;

use super::source::Source;
use crate::{output, remote::Outcome};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    source: Source,
    /// Allow the tools that change something too, with no approval
    #[arg(long)]
    allow_writes: bool,
}

pub(super) fn run(args: &Args) -> Outcome {
    let home = Home::locate()?;
    let mut learning = Learning::new(authority::own_files(&home, home.path()))?;
    args.source.for_each(|call| {
        learning.take(call);
        Ok(())
    })?;
    if learning.calls() == 0 {
        return Err(
            "there are no calls to learn from; run `ferrule install`, and work for a while".into(),
        );
    }
    let policy = learning.policy(&hints(&home)?, args.allow_writes);
    output::to_stdout(|out| Ok(out.write_all(policy.as_bytes())?))?;
    if learning.suspects() > 0 {
        output::note("Some calls looked suspicious. The policy's first lines list them.");
    }
    Ok(())
}

fn hints(home: &Home) -> Outcome<Hints> {
    let mut hints = Hints::new();
    for pins in Pins::new(home).all()? {
        for (tool, pin) in pins.tools {
            let definition: Value =
                serde_json::from_str(pin.pinned.definition.get()).unwrap_or_default();
            hints.extend(
                definition
                    .pointer("/annotations/readOnlyHint")
                    .and_then(Value::as_bool)
                    .map(|hint| ((pins.server.clone(), tool), hint)),
            );
        }
    }
    Ok(hints)
}
