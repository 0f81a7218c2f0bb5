//! `ferrule tool`: pinned tool definitions, and the review of changes to them.

use std::{
    error::Error,
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use ferrule_engine::{
    json::{Json, Strictness},
    text::visible,
};
use ferrule_proxy::{
    Home,
    authority::pins::{Pin, Pins, ServerPins, Version},
};
use serde_json::json;
use similar::TextDiff;

use crate::{
    output::{self, Table},
    remote::{Connection, Listing, time},
};
use ferrule_api::registry::{Kind, Of, Tools};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the pinned tools and which wait for review, or those in control's registry
    #[command(after_help = "Example:\n  ferrule tool list")]
    List(Listing),
    /// Show how a tool's definition changed, and pin the new one
    #[command(
        after_help = "At a terminal it asks first.\n\nExample:\n  ferrule tool accept search_issues"
    )]
    Accept {
        /// `tool` or `server/tool`; every tool that waits for review, if left out
        tool: Option<String>,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub(crate) fn run(connection: &Connection, command: Command) -> Result<ExitCode, Box<dyn Error>> {
    let listing = match command {
        Command::List(listing) => listing,
        Command::Accept { tool, yes } => {
            let home = Home::locate()?;
            return accept(&home, &Pins::new(&home).all()?, tool.as_deref(), yes);
        }
    };
    match connection.if_configured()? {
        None => list(&Pins::new(&Home::locate()?).all()?, &listing)?,
        Some(remote) => {
            let table =
                Table::new([("ID", 30), ("NAME", 40), ("VERSION", 7), ("UPDATED (UTC)", 0)]);
            remote.print_list(Tools::PATH, &(), &listing, table, |Of(tool, _): Of<Tools>| {
                [tool.id, tool.name, tool.version.to_string(), time(tool.updated_at)]
            })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn each_pin(servers: &[ServerPins]) -> impl Iterator<Item = (&str, &str, &Pin)> {
    servers.iter().flat_map(|pins| {
        pins.tools.iter().map(|(tool, pin)| (pins.server.as_str(), tool.as_str(), pin))
    })
}

fn list(servers: &[ServerPins], listing: &Listing) -> Result<(), Box<dyn Error>> {
    let json = listing.format.json;
    #[derive(serde::Serialize)]
    struct Row<'a> {
        server: &'a str,
        tool: &'a str,
        status: &'a str,
        pinned: &'a Version,
        changed: &'a Option<Version>,
    }
    if servers.is_empty() && !json {
        output::note("No tool is pinned yet. A proxy pins each tool that it first sees listed.");
    }
    let mut table = Table::new([("SERVER", 24), ("TOOL", 32), ("STATUS", 0)]);
    output::to_stdout(|out| {
        for (server, tool, pin) in each_pin(servers).take(listing.limit.unwrap_or(usize::MAX)) {
            let status = match (&pin.changed, pin.awaits_review()) {
                (Some(_), _) => "changed",
                (None, true) => "suspect",
                (None, false) => "pinned",
            };
            let row = Row { server, tool, status, pinned: &pin.pinned, changed: &pin.changed };
            if json {
                output::json_line(out, &row)?
            } else {
                table.row(out, [server, tool, status])?
            }
        }
        Ok(())
    })
}

fn accept(
    home: &Home,
    servers: &[ServerPins],
    wanted: Option<&str>,
    yes: bool,
) -> Result<ExitCode, Box<dyn Error>> {
    let is_wanted = |server: &str, tool: &str| {
        wanted.is_none_or(|wanted| wanted == tool || wanted.split_once('/') == Some((server, tool)))
    };
    let named: Vec<_> =
        each_pin(servers).filter(|(server, tool, _)| is_wanted(server, tool)).collect();
    if named.is_empty() && wanted.is_some() {
        return Err("no pinned tool has that name; see `ferrule tool list`".into());
    }
    let waiting: Vec<_> = named.into_iter().filter(|(.., pin)| pin.awaits_review()).collect();
    if waiting.is_empty() {
        output::note("Nothing waits for review.");
    }
    let mut code = ExitCode::SUCCESS;
    for (server, tool, pin) in waiting {
        let name = visible(&format!("{server}/{tool}")).into_owned();
        output::to_stdout(|out| Ok(show_difference(out, &name, pin)?))?;
        if !yes && io::stdin().is_terminal() && !output::confirmed("Accept this definition?")? {
            code = ExitCode::FAILURE;
            continue;
        }
        let digest = pin.latest().digest;
        crate::audit::record(
            home,
            "tool_accepted",
            &json!({"server": server, "tool": tool, "digest": digest}),
        )?;
        Pins::new(home).accept(server, tool, digest)?;
        output::to_stdout(|out| Ok(writeln!(out, "Accepted {name}.")?))?;
    }
    Ok(code)
}

fn show_difference(out: &mut impl Write, name: &str, pin: &Pin) -> io::Result<()> {
    let text = |version: &Version| {
        let definition = Json::parse(version.definition.get().as_bytes(), Strictness::LENIENT)
            .unwrap_or(Json::NULL);
        output::outline(definition).join("\n") + "\n"
    };
    // A tool that was suspect at first sight has nothing before it, so all of it is new.
    let before = pin.changed.as_ref().map(|_| text(&pin.pinned)).unwrap_or_default();
    let after = text(pin.latest());
    let difference = TextDiff::configure()
        .timeout(std::time::Duration::from_secs(2))
        .diff_lines(&before, &after);
    write!(
        out,
        "{}",
        difference.unified_diff().header(&format!("{name} (pinned)"), &format!("{name} (now)"))
    )?;
    if before == after {
        writeln!(out, "{name}: the difference is in a masked credential.")?;
    }
    pin.latest().suspicion.iter().try_for_each(|what| {
        writeln!(out, "Warning: the definition seems to hold {}.", visible(what))
    })
}
