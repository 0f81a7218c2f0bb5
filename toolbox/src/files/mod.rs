//! The `files` server.

mod search;
pub(crate) mod tree;
pub(crate) mod walk;

use rmcp::{
    ServerHandler, handler::server::wrapper::Parameters, schemars, tool, tool_handler, tool_router,
};
use serde::Deserialize;

use crate::{
    Answer,
    workspace::{Workspace, WorkspaceArg},
};
use tree::Tree;
use walk::Kind;

const MAX_LISTED: usize = 1000;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    workspace: WorkspaceArg,
}

pub(crate) struct Server {
    workspace: Workspace,
    tree: Tree,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Read {
    /// The file, relative to the workspace
    path: String,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {
    /// The folder to list; the whole workspace by default
    path: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Search {
    /// Literal, case-sensitive text within one line
    query: String,
    /// The file or folder to search; the whole workspace by default
    path: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Write {
    /// The file, relative to the workspace
    path: String,
    /// The whole new text of the file
    content: String,
}

#[tool_handler(name = "ferrule-files")]
impl ServerHandler for Server {}

#[tool_router]
impl Server {
    pub(crate) fn new(args: &Args) -> Result<Self, String> {
        let workspace = args.workspace.open()?;
        let tree = Tree::open(workspace.root())
            .map_err(|error| format!("cannot open {}: {error}", workspace.root().display()))?;
        Ok(Self { workspace, tree })
    }

    #[tool(
        description = "Read a text file of up to 1 MiB.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    fn read_file(&self, Parameters(Read { path }): Parameters<Read>) -> Answer {
        let file = self.workspace.resolve(&path)?;
        self.tree.read(&file).map_err(|error| format!("cannot read `{path}`: {error}"))
    }

    #[tool(
        description = "List up to 1000 files and folders beneath a folder, nearest first.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    fn list_files(&self, Parameters(List { path }): Parameters<List>) -> Answer {
        let path = path.as_deref().unwrap_or(".");
        let found = walk::walk(&self.tree, &self.workspace.resolve(path)?, MAX_LISTED)
            .map_err(|error| format!("cannot list `{path}`: {error}"))?;
        let line = |(path, kind): &(std::path::PathBuf, Kind)| {
            format!("{}{}\n", path.display(), if *kind == Kind::Folder { "/" } else { "" })
        };
        let mut listing: String = found.entries.iter().map(line).collect();
        if !found.complete {
            listing += &format!("[stopped at {MAX_LISTED} entries; list a subfolder]");
        }
        Ok(if listing.is_empty() { "The folder is empty.".into() } else { listing })
    }

    #[tool(
        description = "Find up to 200 lines that contain a literal text.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    fn search_code(&self, Parameters(Search { query, path }): Parameters<Search>) -> Answer {
        if query.is_empty() || query.contains('\n') {
            return Err("`query` is empty or spans lines; give text within one line".into());
        }
        let path = path.as_deref().unwrap_or(".");
        search::search(&self.tree, &self.workspace.resolve(path)?, &query)
            .map_err(|error| format!("cannot search `{path}`: {error}"))
    }

    #[tool(
        description = "Create or replace a text file of up to 1 MiB, with its parent folders.",
        annotations(read_only_hint = false, idempotent_hint = true, open_world_hint = false)
    )]
    fn write_file(&self, Parameters(Write { path, content }): Parameters<Write>) -> Answer {
        self.tree
            .write(&self.workspace.resolve(&path)?, &content)
            .map_err(|error| format!("cannot write `{path}`: {error}"))?;
        Ok(format!("Wrote {} bytes to {path}.", content.len()))
    }
}
