//! Makes the binaries smaller, where this system's loader and linker allow it.

use std::{env, fs, path::PathBuf, process::Command};

/// Each process reads all relocations at start, and unpacked they are a megabyte of its memory.
const PACK_RELOCATIONS: &str = "-Wl,-z,pack-relative-relocs";
/// Generic functions often compile to the same bytes, and strings end alike. GNU ld cannot merge functions.
const MERGE_EQUALS: &str = "-Wl,--icf=all,-O2";

fn main() {
    // Not this file's path, which differs between the packages that share it: a path that is not
    // there would have them rebuilt every time.
    println!("cargo::rerun-if-env-changed=RUSTC_LINKER");
    let builds_for_this_machine = env::var("HOST") == env::var("TARGET");
    // Older versions of glibc ignore packed relocations, and the program then crashes.
    if builds_for_this_machine && glibc_version().is_some_and(|version| version >= (2, 36)) {
        println!("cargo::rustc-link-arg-bins={PACK_RELOCATIONS}");
    }
    let is_release = env::var("PROFILE").is_ok_and(|profile| profile == "release");
    if is_release && cfg!(target_os = "linux") && links_with(MERGE_EQUALS) == Some(true) {
        println!("cargo::rustc-link-arg-bins={MERGE_EQUALS}");
    }
}

/// Tries an empty program, with this build's target, linker and flags.
fn links_with(argument: &str) -> Option<bool> {
    let folder = PathBuf::from(env::var_os("OUT_DIR")?);
    fs::write(folder.join("empty.rs"), "fn main() {}").ok()?;
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let tried = Command::new(env::var_os("RUSTC")?)
        .current_dir(folder)
        .args(["empty.rs", "--target", &env::var("TARGET").ok()?])
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(flags.split('\x1f').filter(|flag| !flag.is_empty()))
        .arg(format!("-Clink-arg={argument}"))
        .output();
    Some(tried.ok()?.status.success())
}

fn glibc_version() -> Option<(u32, u32)> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let mut numbers = text.trim().strip_prefix("glibc ")?.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}
