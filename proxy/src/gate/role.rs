//! Why a call is made, which follows it from its caller into its records and its span.

use ferrule_engine::SpanRole;

tokio::task_local! {
    static ROLE: SpanRole;
}

/// Every call that `work` makes has this role.
pub fn in_role<T>(role: SpanRole, work: impl Future<Output = T>) -> impl Future<Output = T> {
    // Boxed, since each wrapper of a large future would hold it on the stack once more.
    ROLE.scope(role, Box::pin(work))
}

pub fn current_role() -> SpanRole {
    ROLE.try_with(|role| *role).unwrap_or_default()
}
