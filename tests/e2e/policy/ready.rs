//! The policies that ship. Each has its cases in `policies/tests`.

use std::{fs, path::Path};

use crate::support::{Home, each};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/policies");

pub(crate) fn path(name: &str) -> String {
    format!("{FOLDER}/{name}.yaml")
}

#[test]
fn each_ready_policy_is_free_of_warnings_and_decides_its_cases() {
    let files = fs::read_dir(FOLDER).unwrap().map(|entry| entry.unwrap().path());
    each(files.filter(|file| Path::is_file(file)), |file| {
        let (home, name) = (Home::new(), file.file_stem().unwrap().to_str().unwrap());
        home.run(&["policy", "check", "--strict", &path(name)]).ok();
        home.run(&["policy", "test", "--strict", &path(name)]).ok();
    });
}
