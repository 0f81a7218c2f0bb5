//! Small files that people save, in whatever Unicode their shell or editor writes.

use std::{fs::File, io::Read, path::Path};

use ferrule_engine::document::{Document, MAX_BYTES};

/// Without the space around it. An empty file is an error.
pub fn text_in(path: &Path) -> Result<String, String> {
    let (mut bytes, shown) = (Vec::new(), path.display());
    let read =
        File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {shown}: {error}"))? > MAX_BYTES {
        return Err(format!("{shown} is over {} MiB", MAX_BYTES >> 20));
    }
    Some(Document::decode(&bytes).text().trim().to_owned())
        .filter(|text| !text.is_empty())
        .ok_or(format!("{shown} is empty"))
}
