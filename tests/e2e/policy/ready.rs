//! The policies that ship. Each has its cases in `policies/tests`: input for `simulate`, with the
//! effect to expect.

use std::{fs, path::Path};

use crate::support::{Home, each, message::parse};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/policies");

pub(crate) fn path(name: &str) -> String {
    format!("{FOLDER}/{name}.yaml")
}

#[test]
fn each_ready_policy_is_free_of_warnings_and_decides_its_cases() {
    let files = fs::read_dir(FOLDER).unwrap().map(|entry| entry.unwrap().path());
    each(files.filter(|file| Path::is_file(file)), |file| {
        let (home, name) = (Home::new(), file.file_stem().unwrap().to_str().unwrap());
        let (policy, cases) = (path(name), format!("{FOLDER}/tests/{name}.jsonl"));
        home.run(&["policy", "check", "--strict", &policy]).ok();
        let decisions =
            home.run(&["policy", "simulate", "--policy", &policy, &cases, "--json"]).ok();
        let cases = fs::read_to_string(cases).unwrap();
        assert_eq!(decisions.lines().count(), cases.lines().count());
        let wrong: Vec<String> = (cases.lines().zip(decisions.lines().map(parse)))
            .filter(|(case, decision)| parse(case)["expect"] != decision["effect"])
            .map(|(case, decision)| {
                format!("{case}: {} {}", decision["effect"], decision["message"])
            })
            .collect();
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    });
}
