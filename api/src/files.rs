//! Small files that people save, in whatever Unicode their shell or editor writes.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use ferrule_engine::document::{Document, MAX_BYTES};

/// At most one byte more than a document may have, by which an overlong one shows.
///
/// The path `env:NAME` stands for a variable's value, which in a pod cannot be changed.
pub fn document_bytes(path: &Path) -> io::Result<Vec<u8>> {
    if let Some(name) = path.to_str().and_then(|path| path.strip_prefix("env:")) {
        return std::env::var(name).map(String::into_bytes).map_err(io::Error::other);
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Without the space around it. An empty file is an error.
pub fn text_in(path: &Path) -> Result<String, String> {
    let shown = path.display();
    let bytes = document_bytes(path).map_err(|error| format!("cannot read {shown}: {error}"))?;
    if bytes.len() > MAX_BYTES {
        return Err(format!("{shown} is over {} MiB", MAX_BYTES >> 20));
    }
    match Document::decode(&bytes).text().trim() {
        "" => Err(format!("{shown} is empty")),
        // Repairing bytes that are not text would make different secrets the same.
        text if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(format!("{shown} is not text; save it as UTF-8"))
        }
        text => Ok(text.into()),
    }
}
