//! Identifiers: a prefix that says what of, and a ULID, which sorts by time.

use ulid::Ulid;

pub(crate) fn new(prefix: &str) -> Result<String, String> {
    let mut chance = [0; 16];
    getrandom::fill(&mut chance)
        .map_err(|error| format!("the system gave no random bytes: {error}"))?;
    let now = jiff::Timestamp::now().as_millisecond().unsigned_abs();
    Ok(format!("{prefix}_{}", Ulid::from_parts(now, u128::from_le_bytes(chance))))
}
