//! The configurations of MCP clients: where they are, and changing them with no other byte moved.

mod config;
mod edit;
mod tree;
mod wrapper;

use std::{
    env,
    path::{Path, PathBuf},
};

pub(crate) use config::{Config, Entry};
pub(crate) use wrapper::{Settings, Wrapper, unwrap, wrap};

use crate::remote::Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Client {
    ClaudeDesktop,
    ClaudeCode,
    Cursor,
    VsCode,
    Codex,
    Gemini,
    Other,
}

/// What a path is relative to.
#[derive(Clone, Copy)]
enum Base {
    Project,
    User,
    AppData,
}

const PLACES: [(Client, &str, &[Base]); 8] = [
    (Client::ClaudeDesktop, "Claude/claude_desktop_config.json", &[Base::AppData]),
    (Client::ClaudeCode, ".claude.json", &[Base::User]),
    (Client::ClaudeCode, ".mcp.json", &[Base::Project]),
    (Client::Cursor, ".cursor/mcp.json", &[Base::User, Base::Project]),
    (Client::VsCode, "Code/User/mcp.json", &[Base::AppData]),
    (Client::VsCode, ".vscode/mcp.json", &[Base::Project]),
    (Client::Codex, ".codex/config.toml", &[Base::User, Base::Project]),
    (Client::Gemini, ".gemini/settings.json", &[Base::User, Base::Project]),
];

impl Client {
    /// Also the name of its agent, unless another is given.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ClaudeDesktop => "claude-desktop",
            Self::ClaudeCode => "claude-code",
            Self::Cursor => "cursor",
            Self::VsCode => "vscode",
            Self::Codex => "codex",
            Self::Gemini => "gemini",
            Self::Other => "default",
        }
    }

    fn of(path: &Path) -> Self {
        let is_it = |place: &str| path.ends_with(place.strip_prefix("Claude/").unwrap_or(place));
        let by_place = PLACES.iter().find(|(_, place, _)| is_it(place)).map(|(client, ..)| *client);
        by_place.unwrap_or(if path.extension().is_some_and(|extension| extension == "toml") {
            Self::Codex
        } else {
            Self::Other
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Places {
    /// A client's configuration [default: those of Claude Desktop, Claude Code, Cursor, VS Code, Codex and Gemini CLI, for you and for this folder]
    #[arg(long = "config", value_name = "FILE")]
    configs: Vec<PathBuf>,
}

impl Places {
    pub(crate) fn paths(&self) -> Outcome<Vec<PathBuf>> {
        let mut paths = if self.configs.is_empty() { usual_paths() } else { self.configs.clone() };
        let mut seen = std::collections::HashSet::new();
        paths.retain(|path| seen.insert(path.canonicalize().unwrap_or(path.clone())));
        match paths.is_empty() {
            true => Err("no MCP client's configuration was found for you or in this folder; name one with --config".into()),
            false => Ok(paths),
        }
    }
}

fn usual_paths() -> Vec<PathBuf> {
    let (user, named) = (env::home_dir().unwrap_or_default(), |variable: &str| {
        env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
    });
    let app_data = match env::consts::OS {
        "macos" => user.join("Library/Application Support"),
        "windows" => named("APPDATA").unwrap_or(user.join("AppData/Roaming")),
        _ => named("XDG_CONFIG_HOME").unwrap_or(user.join(".config")),
    };
    let within = |base: &Base| match base {
        Base::Project => Path::new(""),
        Base::User => &user,
        Base::AppData => &app_data,
    };
    let usual = PLACES
        .iter()
        .flat_map(|(_, place, bases)| bases.iter().map(move |base| within(base).join(place)));
    let moved = [
        named("CODEX_HOME").map(|folder| folder.join("config.toml")),
        named("CLAUDE_CONFIG_DIR").map(|folder| folder.join(".claude.json")),
    ];
    usual.chain(moved.into_iter().flatten()).filter(|path| path.is_file()).collect()
}
