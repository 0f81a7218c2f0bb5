//! Where the gate's policy comes from.

use std::{fs::File, io::Read, path::Path};

use ferrule_engine::{
    Policy,
    document::{self, Document},
};

pub(crate) fn load_policy(path: &Path) -> Result<Policy, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(document::MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the policy {}: {error}", path.display()))?;
    let document = Document::decode(&bytes);
    Policy::compile(&document).map_err(|problem| {
        format!("the policy is not valid\n{}", document.render(&path.to_string_lossy(), &problem))
    })
}
