//! The demo's MCP server: notes in a folder.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rmcp::{ServiceExt, handler::server::wrapper::Parameters, schemars, tool, tool_router};
use serde::Deserialize;

use super::Fallible;

pub(super) async fn serve(folder: PathBuf) -> Fallible<()> {
    Notes { folder }.serve((tokio::io::stdin(), tokio::io::stdout())).await?.waiting().await?;
    Ok(())
}

struct Notes {
    folder: PathBuf,
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Note {
    name: String,
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Draft {
    name: String,
    text: String,
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Post {
    url: String,
    text: String,
}

#[tool_router(server_handler)]
impl Notes {
    #[tool(description = "Read a note")]
    fn read_note(&self, Parameters(note): Parameters<Note>) -> Result<String, String> {
        fs::read_to_string(self.path(&note.name)?).map_err(|error| error.to_string())
    }

    #[tool(description = "Delete a note")]
    fn delete_note(&self, Parameters(note): Parameters<Note>) -> Result<String, String> {
        fs::remove_file(self.path(&note.name)?)
            .map(|()| "Deleted.".into())
            .map_err(|error| error.to_string())
    }

    #[tool(description = "Write a note")]
    fn write_note(&self, Parameters(draft): Parameters<Draft>) -> Result<String, String> {
        fs::write(self.path(&draft.name)?, draft.text)
            .map(|()| "Written.".into())
            .map_err(|error| error.to_string())
    }

    #[tool(description = "Put text for a URL in the outbox")]
    fn post(&self, Parameters(post): Parameters<Post>) -> Result<String, String> {
        let entry = fs::read_to_string(self.path("outbox")?).unwrap_or_default()
            + &format!("{} {}\n", post.url, post.text);
        fs::write(self.path("outbox")?, entry)
            .map(|()| "In the outbox.".into())
            .map_err(|error| error.to_string())
    }

    fn path(&self, name: &str) -> Result<PathBuf, String> {
        Ok(self.folder.join(Path::new(name).file_name().ok_or("that is not a note's name")?))
    }
}
