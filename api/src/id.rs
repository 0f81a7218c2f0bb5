//! Identifiers: a prefix that says what of, and a ULID, which sorts by time.

pub use ferrule_engine::chain::step_id as of_step;
use ulid::Ulid;

#[derive(Debug, thiserror::Error)]
#[error("the system gave no random bytes: {0}")]
pub struct NoRandomness(getrandom::Error);

impl From<NoRandomness> for String {
    fn from(error: NoRandomness) -> Self {
        error.to_string()
    }
}

pub fn new(prefix: &str) -> Result<String, NoRandomness> {
    Ok(format!("{prefix}_{}", Ulid::from_parts(crate::now(), u128::from_le_bytes(random()?))))
}

pub fn is_one_of(prefix: &str, id: &str) -> bool {
    id.strip_prefix(prefix)
        .and_then(|rest| rest.strip_prefix('_'))
        .is_some_and(|ulid| Ulid::from_string(ulid).is_ok())
}

pub fn random<const N: usize>() -> Result<[u8; N], NoRandomness> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(NoRandomness)?;
    Ok(bytes)
}
