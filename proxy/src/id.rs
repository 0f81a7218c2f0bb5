//! Identifiers: a prefix that says what of, and a ULID, which sorts by time.

use ulid::Ulid;

pub(crate) fn new(prefix: &str) -> Result<String, String> {
    Ok(format!(
        "{prefix}_{}",
        Ulid::from_parts(crate::authority::now(), u128::from_le_bytes(random()?))
    ))
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| format!("the system gave no random bytes: {error}"))?;
    Ok(bytes)
}
